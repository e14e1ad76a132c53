"""Addresses, and the asyncio client and server that both ends use."""
