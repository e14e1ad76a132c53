def events(path: str) -> None:
    """Show the stored events."""
