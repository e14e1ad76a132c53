def report(path: str) -> None:
    """Report how complete each PMU has been."""
