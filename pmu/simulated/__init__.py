"""PMUs on simulated samples, run as arrays: the twin of ``live``."""
