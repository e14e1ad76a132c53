"""Connections to sources, and what is known of each."""
