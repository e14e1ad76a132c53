"""IEEE C37.118.2 frames: bytes in, values out, no I/O."""
