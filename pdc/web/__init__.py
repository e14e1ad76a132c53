"""The concentrator's web port, which is read-only."""
