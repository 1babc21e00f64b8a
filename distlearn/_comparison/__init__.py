"""Comparisons of backends, and plots."""
