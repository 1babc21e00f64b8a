"""Print the speed, memory and communication figures. Name sections to run only those."""

import sys

from benchmarks.communication import communication
from benchmarks.glm import elastic_net, formula, negative_binomial, poisson
from benchmarks.shapes import growth, lasso, shapes, sparse_admm, tall
from benchmarks.speed import agents, huber, rows, small, width

ALL = (
    shapes,
    lasso,
    tall,
    growth,
    sparse_admm,
    rows,
    small,
    huber,
    agents,
    width,
    poisson,
    negative_binomial,
    formula,
    elastic_net,
    communication,
)
SECTIONS = {each.__name__: each for each in ALL}
names = [name for name in sys.argv[1:] if name != "--one-thread"]

if unknown := set(names) - set(SECTIONS):
    sys.exit(f"Unknown sections {sorted(unknown)}. Use any of {list(SECTIONS)}.")
for name in names or SECTIONS:
    SECTIONS[name]()
