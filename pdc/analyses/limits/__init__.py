"""Events for values beyond their limits, and for the triggers that PMUs raise themselves."""
