"""Calculus: pointwise losses, and each agent's cost over its own rows."""
