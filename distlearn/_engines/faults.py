"""The user's description of a bad network."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

from distlearn._utils.stored import Stored


class Faults(Stored):
    """What goes wrong on the network. The faults combine freely, and `random_state` seeds them.

    A round is as many wakes as there are agents. Rounds are numbered from 0.

    Parameters
    ----------
    loss : float, default=0.0
        The share of packets lost on each link, from 0 to 1.
    burst : float, default=1.0
        The mean length of a run of losses, in packets. Independent losses already come in runs of
        ``1 / (1 - loss)``; any value up to that means independent losses.
    delay : float, default=0.0
        The mean delay in rounds. Delays are exponential, so packets overtake each other.
    duplicate : float, default=0.0
        The share of packets delivered twice.
    wake_rates : dict, default=None
        ``{agent: relative rate}``. Agents that are not named have 1.
    outages : list of tuples, default=()
        ``(edges, first_round, last_round)``: links that are down in those rounds and all between.
        A ``last_round`` of None or infinity means that they never return. On an undirected graph
        an edge is down both ways.
    crashes : dict, default=None
        ``{agent: round}``: the agent stops for good, and the others fit the rows that are left.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from distlearn import DistributedLogisticRegression, Faults
    >>> model = DistributedLogisticRegression(faults=Faults(loss=0.3, delay=1.0), random_state=0)
    >>> model.fit(*load_iris(return_X_y=True)).converged_
    True
    """

    def __init__(
        self,
        *,
        loss: float = 0.0,
        burst: float = 1.0,
        delay: float = 0.0,
        duplicate: float = 0.0,
        wake_rates: Mapping[Hashable, float] | None = None,
        outages: Sequence[tuple[Iterable[tuple[Hashable, Hashable]], int, float | None]] = (),
        crashes: Mapping[Hashable, int] | None = None,
    ) -> None:
        self.loss = loss
        self.burst = burst
        self.delay = delay
        self.duplicate = duplicate
        self.wake_rates = wake_rates
        self.outages = outages
        self.crashes = crashes
