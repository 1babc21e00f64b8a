"""The order of a fit at an agent: agree on the set-up, build the cost, solve, conclude."""
