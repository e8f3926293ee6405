"""Real nodes, started and fed for the demo, the tests and the benchmarks. It is not installed."""
