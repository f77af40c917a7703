"""The paper's suites, parameter sweeps and benchmarks."""
