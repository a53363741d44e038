"""Ordering, factorisation and sweeps."""
