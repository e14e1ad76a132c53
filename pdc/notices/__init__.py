"""Tell people and other programs of events."""
