"""Ways to average over edges, a protocol a file."""
