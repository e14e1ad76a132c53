"""A capture, served as its device served it."""
