"""Solving 16 travellers at once, each with a utility of their own, on the links that matter."""
