"""Frames and reports for a terminal or a file."""
