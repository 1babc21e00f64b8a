"""Kaplan and Meier's curves and the log-rank test, from sums by group and by step of time.

A row that enters or is censored within a step counts by its share of it. Where every time is an
edge, all shares are 0 or 1, and the results are exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from distlearn._network.steps import Steps, decide_array, total
from distlearn._program.linear.collinearity import SINGULAR, inverse_root
from distlearn._program.survival.risk_sets import TimedRows, check_numbers
from distlearn._utils.arrays import Array

NONE_LEFT = 1e-12  # A smaller share of the weight at risk is rounding.


class LifeTable(NamedTuple):
    """The rows' strata are their groups. Step k runs from place k to k + 1, and ends at an edge."""

    rows: TimedRows
    shape: tuple[int, int]  # the groups, and the places
    entry: Array
    exit: Array
    events: Array  # 1 for those that come by the last edge
    people: Array | None = None  # each row's person, at a site that runs alone

    @classmethod
    def of(cls, rows: TimedRows, n_groups: int, edges: Array, origin: float | None) -> "LifeTable":
        """With no `origin` of the first step, any share is 1/2, so that the sums hold no time."""
        check_numbers(4 * rows.n_agents * n_groups * len(edges))
        knots = np.r_[edges[0] - 1 if origin is None or origin >= edges[0] else origin, edges]

        def place(times: Array) -> Array:
            if origin is not None:
                return np.interp(times, knots, np.arange(len(knots)))
            twice = np.searchsorted(edges, times) + np.searchsorted(edges, times, "right") + 1
            return np.where(np.isfinite(times), twice / 2, 0).clip(max=len(edges))

        stop, events = rows.y["stop"], rows.y["event"] * (rows.y["stop"] <= edges[-1])
        exits = np.where(events, np.searchsorted(edges, stop) + 1, place(stop))
        return cls(rows, (n_groups, len(knots)), place(rows.y["start"]), exits, events)

    def spread(self, edges: Array, origin: float) -> Steps["LifeTable"]:
        """With a last step that is open, and with events at risk by their shares, as in `grid.py`.

        A test loses less of their order that way.
        """
        rows, width, dying = self.rows, len(edges) + 1, self.rows.y["event"] > 0
        times, steps = rows.y["stop"][dying], np.searchsorted(edges, rows.y["stop"][dying])
        cells, size = rows.owners[dying] * width + steps, rows.n_agents * width
        parts = [np.bincount(cells, each, size).reshape(-1, width) for each in (None, times)]
        counts, sums = yield from total(np.stack(parts, axis=1) * 1.0)
        means = sums / counts.clip(1)
        knots = np.r_[origin if origin < edges[0] else edges[0] - 1, edges, 0]
        knots[-1] = 2 * means[-1] - edges[-1]
        entry, exits = (np.interp(rows.y[at], knots, range(width + 1)) for at in ("start", "stop"))
        shifts = (counts + 1) / 2 / counts.clip(1) - np.interp(means, knots, range(width + 1))
        exits[dying] = steps + (exits[dying] + shifts[steps]).clip(1e-6, 1)
        shape, entry = (self.shape[0], width + 1), entry.clip(max=exits)
        return self._replace(shape=shape, entry=entry, exit=exits, events=1.0 * dying)

    def by_place(self, places: Array, amounts: Array) -> Array:
        """Each agent's sums by group, at the first place that is not before each row's."""
        rows, (n_groups, width) = self.rows, self.shape
        cells = (rows.owners * n_groups + rows.strata) * width + np.ceil(places).astype(int)
        sums = np.bincount(cells, amounts, rows.n_agents * n_groups * width)
        return sums.reshape(-1, *self.shape) * 1.0

    def sums(self) -> Array:
        """For each agent, group and step: the weight at risk, and that of the events."""
        weights = self.rows.weights

        def reaching(places: Array) -> Array:
            whole = self.by_place(places, weights)[..., ::-1].cumsum(axis=2)[..., ::-1]
            return whole - self.by_place(places, weights * (np.ceil(places) - places))

        events = self.by_place(self.exit, weights * self.events)
        return np.stack([reaching(self.exit) - reaching(self.entry), events], axis=1)[..., 1:]

    def followed(self, edges: Array) -> Array:
        """For each agent and group, the weight at risk at the start and just after each edge."""
        wider, before = self._replace(shape=(self.shape[0], len(edges) + 2)), np.r_[-np.inf, edges]
        came, went = (
            wider.by_place(np.searchsorted(before, self.rows.y[each]), self.rows.weights)
            for each in ("start", "stop")
        )
        return (came - went).cumsum(axis=2)[..., :-1]

    def curves(self, robust: bool) -> Steps[tuple[Array, Array]]:
        """The sums, and the survival with 95% limits on the scale of its log, as in R."""
        at_risk, events = sums = yield from total(self.sums())
        with np.errstate(all="ignore"):
            left = np.where(at_risk - events > NONE_LEFT * at_risk, at_risk - events, 0)
            falls = np.where(events > 0, events / (left + events), 0)
            influence = np.where(left > 0, 1 / left, 0)
        survival, variance = np.cumprod(1 - falls, axis=1), np.cumsum(falls * influence, axis=1)
        if robust:
            variance = yield from total(self._squared_influences(falls, influence))
        margin = np.where(survival > 0, np.exp(ndtri(0.975) * np.sqrt(variance.clip(0))), np.nan)
        return sums, np.array([survival, survival / margin, (survival * margin).clip(max=1)])

    def log_rank(self, robust: bool, tied: bool) -> Steps[Array]:
        """The statistic and its degrees of freedom. If `tied`, a step's events are at one time."""
        if self.shape[0] == 1:
            return np.array([np.nan, 0])
        parts, rows = self.sums(), self.rows
        flat = parts[:, 1].sum(axis=2), parts[:, 1].sum(axis=1), parts[:, 0].reshape(len(parts), -1)
        n_groups, n_steps = parts.shape[2:]
        summed = yield from total(np.hstack(flat))
        observed, events, at_risk = np.split(summed, [n_groups, n_groups + n_steps])
        at_risk = at_risk.reshape(n_groups, n_steps)
        whole = np.where(events > 0, at_risk.sum(axis=0), np.inf)
        shares = at_risk / whole
        untied = events * (1 - tied * (events - 1) / np.maximum(whole - 1, 1)).clip(0)
        variance = np.diag(shares @ untied) - (shares * untied) @ shares.T

        def test(variance: Array) -> list[float]:
            root = inverse_root(variance[1:, 1:], SINGULAR)
            score = (observed - shares @ events)[1:] @ root
            return [score @ score if len(score) else np.nan, len(score)]

        if not robust:
            return np.array(test(variance))
        own, hazards = np.eye(n_groups)[rows.strata], events / whole
        residuals = self.events[:, None] * (own - shares.T[np.ceil(self.exit).astype(int) - 1])
        residuals += np.column_stack([self._while_at_risk(hazards * each) for each in shares])
        residuals -= own * self._while_at_risk(hazards)[:, None]
        residuals *= rows.weights[:, None]
        by_agent = [residuals[rows.owners == agent] for agent in range(rows.n_agents)]
        if self.people is not None:
            by_agent = [np.column_stack([np.bincount(self.people, each) for each in residuals.T])]
        return (yield from decide_array(np.array([each.T @ each for each in by_agent]), test))

    def _while_at_risk(self, by_step: Array) -> Array:
        return _until(self.exit, by_step) - _until(self.entry, by_step)

    def _squared_influences(self, falls: Array, influence: Array) -> Array:
        """Each agent's sum of the squares of how far its people move the log of the survival."""
        groups, squares, steps = self.rows.strata, self.rows.weights**2, falls * influence
        # With the groups' steps in one run, a group's sums are all off by the same amount.
        before, after = (_until(at + groups * steps.shape[1], steps) for at in self[2:4])
        final = self.events * influence[groups, np.ceil(self.exit).astype(int) - 1] + before - after
        now = np.cumsum(steps).reshape(steps.shape)
        if self.people is not None:  # The moves of one person's rows are added, and then squared.
            pairs, whose = np.unique(self.people * len(now) + groups, return_inverse=True)
            done = np.zeros((1, *now.shape))
            for step, reached in enumerate(now.T, 1):
                so_far = (before - reached[groups]) * (self.entry <= step)
                moves = self.rows.weights * np.where(self.exit <= step, final, so_far)
                own = np.bincount(whose, moves) ** 2
                done[0, :, step - 1] = np.bincount(pairs % len(now), own, len(now))
            return done
        done = self.by_place(self.exit, squares * final**2).cumsum(axis=2)[..., 1:]
        for power, factor in enumerate([now**2, -2 * now, 1]):
            came, went = (self.by_place(at, squares * before**power) for at in self[2:4])
            done += factor * (came - went).cumsum(axis=2)[..., 1:]
        return done


def _until(places: Array, by_step: Array) -> Array:
    return np.interp(places, np.arange(by_step.size + 1), np.r_[0, np.cumsum(by_step)])
