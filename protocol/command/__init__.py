"""What the two commands share: the console, options, progress, and how processes start and end."""
