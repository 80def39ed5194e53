"""Long runs and speed ratios. See docs/reference/benchmarks.md."""
