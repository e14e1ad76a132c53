def devices(path: str) -> None:
    """Write a device table to start from."""
