"""A PMU on a real ADC: the thread that reads its samples, and its reports."""
