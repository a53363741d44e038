"""Fits as text, pictures and pages."""
