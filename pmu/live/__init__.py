"""A PMU on a real ADC: the time of its samples, the thread that reads them, and its reports."""
