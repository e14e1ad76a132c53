"""Speed and memory, as ratios to a floor measured in the same run. See docs/performance.md."""
