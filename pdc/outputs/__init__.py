"""Where aligned frames go."""
