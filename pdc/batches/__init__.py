"""Decoded frames, cut and joined: by column, by stream and by time. No I/O."""
