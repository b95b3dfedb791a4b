"""This package simulates seismic records whose events are known, for the demo, the tests and the benchmarks."""
