"""A phasor file, served as C37.118."""
