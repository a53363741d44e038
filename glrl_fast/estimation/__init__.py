"""Fitting, inference and validation."""
