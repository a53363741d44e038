"""Benchmarks: the workloads, and the SciPy baselines that the engine is timed against."""
