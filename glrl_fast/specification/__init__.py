"""Expressions, attributes, and a model as plain data."""
