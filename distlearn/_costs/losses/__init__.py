"""Pointwise losses, a family a file."""
