"""The worker that watches the aligned frames: limits, triggers, recent history, and the web port."""
