"""This package holds the benchmarks that `tools/benchmark` runs. docs/performance.md has their results."""
