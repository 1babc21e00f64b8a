"""The whole path of a quadratic loss, from sums of its gradient and its Hessian.

A narrow model takes one sum. A wide lasso sums the Hessian only on a working set, and follows the
path on that. A second sum, of the whole gradient at each of those points, shows how far the
coefficients outside the set were right to stay 0, and which should enter it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distlearn._costs.linear import LinearCosts
from distlearn._costs.regularizer import Regularizer
from distlearn._network.steps import Steps, decide, decide_array
from distlearn._program.fit.job import Plan
from distlearn._program.fit.memory import largest_matrix
from distlearn._program.job import Load
from distlearn._program.search.pivoting import TIE, follow_path
from distlearn._rows.blocks.block import Block
from distlearn._utils.arrays import Array
from distlearn._utils.triangles import pack, unpack

ALWAYS_WHOLE = 400  # So few coefficients' matrix takes less time than working sets would.
# Beyond the first order, a new factor for each strength of a ridge costs more than products do. A
# lasso updates one factor, so only the memory of the agents' matrices limits it.
MAX_RIDGE_ORDER, MAX_LASSO_ORDER = 1_000, 2_000
# A working set has this many times the coefficients that are needed, and this many more. If the
# limit leaves it less than the third number, it would not last, and ordinary fits go on.
ROOM, EXTRA_ROOM, LEAST_ROOM = 1.5, 100, 1.3
MOST_FREE = 0.8  # Once this share of a set is not 0, the path on it has all but surely failed.
# A set seldom lasts for more strengths than the first number. Once it has failed, its points leave
# the true path, so only the second number of them help to choose the next set.
STRENGTHS_A_SET, FORESIGHT = 20, 5
MAX_SETS_A_STRENGTH = 30  # Each lowers the objective, so only rounding could make them cycle.


class _Checked(NamedTuple):
    n_right: int  # how many of the points, from the first, need nothing outside the set
    places: Array  # the next working set


def solve_quadratic_path(
    costs: LinearCosts, unit: Regularizer, strengths: Array, plan: Plan, load: Load
) -> Steps[Array]:
    """A row for each strength, which is NaN unless it is surely within `tol` of the only optimum.

    `costs` have no penalty, and `unit` is the penalty at a strength of 1.
    """
    size, found = costs.size, np.full((len(strengths), costs.size), np.nan)
    free = unit.bounds is None and unit.plane is None
    if not (costs.loss.quadratic and plan.backend._may_hold_matrices and free):
        return found
    pins = load.n_agents * costs.regularizer.ridge
    l1 = np.zeros(size) if unit.l1 is None else load.n_agents * unit.l1
    penalty = Regularizer(load.n_agents * unit.ridge - pins, l1)
    limit = min(MAX_RIDGE_ORDER if penalty.ridge.any() else MAX_LASSO_ORDER, largest_matrix(load))
    path = _Path(costs, penalty, pins, plan.tol, limit)
    places, start, first = np.arange(size), np.zeros(size), 0
    if l1.any() and size > min(ALWAYS_WHOLE, limit):
        _, places = yield from path.check(start[None], strengths[:1], places[:0])
    for _ in range(MAX_SETS_A_STRENGTH * len(strengths)):
        if len(places) > limit or first == len(strengths):
            break
        x = yield from path.follow(places, left := strengths[first:], start)
        if len(places) == size or not len(x):
            found[first : first + len(x)] = x
            break
        n_right, places = yield from path.check(x, left[: len(x)], places)
        found[first : first + n_right] = x[:n_right]
        first, start = first + n_right, x[min(n_right, len(x) - 1)]
    return found


@dataclass(frozen=True)
class _Path:
    costs: LinearCosts
    penalty: Regularizer  # of all agents together
    pins: Array  # the ridge that holds at 0 the columns that are left out
    tol: float
    limit: int  # on the size of a working set

    def follow(self, places: Array, strengths: Array, start: Array) -> Steps[Array]:
        """The optima with all coefficients outside `places` held at 0.

        On a working set it stops at a doubtful one, since more sums would likely be wasted too.
        """
        costs, order = self.costs, len(places)
        most_free = None if order == costs.size else int(MOST_FREE * order)
        if order < costs.size:  # The gradients that check them take no more room than a matrix.
            strengths = strengths[: np.clip(self.limit**2 // costs.size, 1, STRENGTHS_A_SET)]

        # `costs.hessians` would work out the whole matrix for a set of over half the columns.
        def terms(block: Block) -> list[Array]:
            columns = block if order == costs.size else block.restricted(places)
            slopes, curvatures = self._at_zero(block)
            gradient, triangle = columns.column_sums(slopes)[:, 0], pack(columns.gram(curvatures))
            return [np.hstack([gradient, triangle])]

        def solve(summed: Array) -> Array:
            matrix, penalty = unpack(summed[order:], order), self.penalty.restricted(places)
            np.fill_diagonal(matrix, matrix.diagonal() + self.pins[places])
            given = matrix, summed[:order], penalty, strengths, start[places]
            return follow_path(*given, self.tol, most_free)

        (parts,) = costs.design.sum_by_agent(terms, (order * (order + 3) // 2,))
        within = yield from decide_array(parts, solve)
        x = np.zeros((len(within), costs.size))
        x[:, places] = within
        return x

    def check(self, x: Array, strengths: Array, places: Array) -> Steps[_Checked]:
        """Sum the whole gradient at each row of x, and behind them the number of rows."""

        def terms(block: Block) -> list[Array]:
            slopes, curvatures = self._at_zero(block)
            sums = block.column_sums(slopes + curvatures[:, None] * block.margins(x[None]))
            n_rows = np.count_nonzero(block.weights, axis=1)
            return [np.column_stack([sums.reshape(len(sums), -1), n_rows])]

        (parts,) = self.costs.design.sum_by_agent(terms, (x.size + 1,))
        return decide(parts, partial(self._choose, strengths, places), _Checked)

    def _at_zero(self, block: Block) -> tuple[Array, Array]:
        """The rows' weighted slopes and curvatures."""
        found = self.costs.derivatives(block, np.zeros((self.costs.n_agents, self.costs.size)))
        return block.weights[:, None] * found.slope, block.weights * found.second(0, 0)

    @np.errstate(all="ignore")
    def _choose(self, strengths: Array, places: Array, summed: Array) -> _Checked:
        """The next set has the coefficients whose slopes come closest to their penalties."""
        assert self.penalty.l1 is not None
        l1s, size, n_rows = np.outer(strengths, self.penalty.l1), self.costs.size, summed[-1]
        shares = np.where(l1s > 0, np.abs(summed[:-1].reshape(l1s.shape)) / l1s, np.inf)
        shares[:, self.pins > 0] = 0
        needed, inside = ~(shares < 1 - TIE), np.isin(np.arange(size), places)
        wrong = (needed & ~inside).any(axis=1)
        n_right = int(wrong.argmax()) if wrong.any() else len(strengths)
        at = min(n_right, len(strengths) - 1)
        # Far from the optimum most slopes pass their penalties, so the set only doubles.
        staying = np.isinf(shares[at]) | (needed[at] & inside)
        n_needed = min(int(needed[at].sum()), 2 * int(staying.sum()) + EXTRA_ROOM)
        order = max(min(int(ROOM * n_needed) + EXTRA_ROOM, self.limit), int(LEAST_ROOM * n_needed))
        # A lasso frees about as many coefficients as it has rows. Sets that grow to half of all
        # cost more together than the whole matrix does.
        if 2 * max(order, ROOM * n_rows) > size and size <= self.limit:
            return _Checked(n_right, np.arange(size))
        ranked = np.lexsort((shares[at : at + FORESIGHT].max(axis=0), needed[at], staying))
        return _Checked(n_right, np.sort(ranked[-order:]))
