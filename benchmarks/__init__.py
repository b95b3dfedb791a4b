"""The parts of `tools/benchmark`. docs/performance.md has their results."""
