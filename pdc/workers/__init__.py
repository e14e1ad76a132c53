"""Processes beside the concentrator, for whatever is too slow or too uncertain for the data path."""
