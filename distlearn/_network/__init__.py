"""Graphs, weights, and ways to average or agree over edges. Nothing here optimises."""
