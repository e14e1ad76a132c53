"""Evidence about estimators: the standard's tests, and comparisons side by side."""
