"""Observed and simulated paths, and their faults."""
