"""Models with exact answers, which the tests and the benchmarks share."""
