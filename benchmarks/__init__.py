"""Long runs and speed ratios. See docs/benchmarks.md."""
