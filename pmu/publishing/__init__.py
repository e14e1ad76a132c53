"""``pmu.publish``: PMUs whose phasors come from the user's own program."""
