"""The concentrator, its status and its advice."""
