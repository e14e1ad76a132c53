"""The time of a free-running ADC's samples: from when they arrive, or from a pulse per second."""
