"""Ways to average over edges, a protocol a file. `averaging=` takes the names registered here."""

from distlearn._network.protocols import base, chebyshev, push_sum, tree

PROTOCOLS: dict[str, type[base.AveragingProtocol]] = {
    "chebyshev": chebyshev.Chebyshev,
    "tree": tree.Tree,
    "push-sum": push_sum.PushSum,
}
