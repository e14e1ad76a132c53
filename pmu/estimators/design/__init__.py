"""The programs that make the numbers in ``pmu.estimators.numbers``."""
