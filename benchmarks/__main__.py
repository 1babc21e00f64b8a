"""Print the speed, memory and communication figures. Name sections to run only those."""

import sys

from benchmarks.communication import communication
from benchmarks.glm import elastic_net, formula, poisson
from benchmarks.speed import agents, huber, rows, small, width

ALL = rows, small, huber, agents, width, poisson, formula, elastic_net, communication
SECTIONS = {each.__name__: each for each in ALL}

if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown sections {sorted(unknown)}. Use any of {list(SECTIONS)}.")
for name in sys.argv[1:] or SECTIONS:
    SECTIONS[name]()
