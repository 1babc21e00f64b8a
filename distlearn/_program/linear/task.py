"""The set-up of a linear model: the targets, the columns' scales, the penalty and the start."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from distlearn._costs.bounds import Bounds
from distlearn._costs.constraints import Equalities, Plane
from distlearn._costs.linear import LinearCosts
from distlearn._costs.losses import LOSSES
from distlearn._costs.losses.base import Loss, Targets, TargetSummary
from distlearn._costs.profile import OwnInterceptCosts
from distlearn._costs.regularizer import Regularizer
from distlearn._network.link import Link
from distlearn._network.steps import Steps, decide_array, together
from distlearn._program.fit.job import Plan
from distlearn._program.fit.memory import check_memory
from distlearn._program.fit.results import Covariance, Preparation
from distlearn._program.fit.task import Problem, Task
from distlearn._program.formula.design import Review, agree_on_design
from distlearn._program.formula.gaps import agree_on_gaps
from distlearn._program.job import Batch, Load
from distlearn._program.linear.bounds import place_bounds
from distlearn._program.linear.check import LinearCheck
from distlearn._program.linear.constraints import keep_constrained, place_constraints
from distlearn._program.linear.coordinates import LinearCoordinates
from distlearn._program.linear.covariance import Clusters, estimate_covariance
from distlearn._program.linear.groups import centre_by_agent, count_sites
from distlearn._program.linear.sampled_start import start_from_a_sample
from distlearn._program.linear.targets import SUMMARIES, TargetEncoding
from distlearn._program.sums.classes import agree_on_classes, guess_classes, name_sites
from distlearn._program.sums.moments import ColumnScales, agree_on_moments, choose_scales
from distlearn._program.survival.check import (
    MAX_SEARCHED_COLUMNS,
    CoxCheck,
    check_grid,
    find_absorbed_columns,
    summarise_survival,
)
from distlearn._program.survival.costs import CoxCosts, agree_on_cox_costs
from distlearn._rows.blocks.design import Design
from distlearn._rows.formula.description import SITE, Formula, Missing
from distlearn._rows.formula.fitted import FittedDesign
from distlearn._rows.names import NameTokens, from_tokens
from distlearn._rows.rows import Shard
from distlearn._rows.survival import NEEDS_TIMES, NOT_TIMES, is_survival
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError
from distlearn.backends._base import Backend, make_ready

Kind = TypeVar("Kind", bound=LinearCosts)
COX_COPIED_COLUMNS = 32
FAR = 10  # A warm start whose objective is this many times a cold start's is dropped.


class WarmStart(NamedTuple):
    slopes: Array
    intercepts: Array
    labels: tuple[str, ...]  # the tokens of its classes
    scale: float | None
    design_columns: tuple[str, ...] | None = None  # their names, if it had a formula


@dataclass(frozen=True, kw_only=True)
class LinearTask(Task):
    """Minimise Σ weight × loss + ridge ‖w‖² / 2 + l1 ‖w‖₁. It is plain data, and can be sent."""

    loss: str  # its name in the register
    loss_parameters: dict[str, float]
    n_features: int  # With a formula it is 0, until the design is agreed.
    intercept: bool
    standardize: bool
    cov_type: str | None
    warm_start: WarmStart | None
    ridge: float
    l1: float = 0.0
    class_weight: dict[str, float] | Literal["balanced"] | None = None  # by label token
    averaged: bool = False  # The loss is divided by the total weight.
    real_sites: bool = False  # The user chose which rows each agent holds.
    target_name: str = "y"  # for errors
    feature_names: NameTokens = None  # for errors about gaps
    formula: Formula | None = None
    missing: Missing = "raise"
    some_folds: bool = False  # The levels in a table's other rows then count as declared.
    bounds: Bounds | None = None  # on the user's coefficients
    constraints: Equalities | None = None  # likewise

    @property
    def separable(self) -> bool:
        """The penalty acts on each coefficient alone, so the classes' rows may not be mixed."""
        return self.l1 > 0 or self.bounds is not None

    @property
    def is_cox(self) -> bool:
        return self.make_loss().targets is Targets.TIMES

    @property
    def by_site(self) -> bool:
        """Each site has a baseline hazard or an intercept of its own."""
        return self.real_sites and self.formula is not None and SITE in self.formula.strata

    @property
    def own_intercepts(self) -> bool:
        return self.by_site and not self.is_cox

    @property
    def _shifts_freely(self) -> bool:
        """Something takes up a shift of all the margins."""
        return self.intercept or self.by_site or self.is_cox

    def make_loss(self) -> Loss:
        return LOSSES[self.loss](**self.loss_parameters)

    def scaled(self, strength: float) -> "LinearTask":
        """The task with this many times the penalty."""
        return replace(self, ridge=float(strength * self.ridge), l1=float(strength * self.l1))

    def costs_like(self, other: LinearCheck, n_agents: int) -> LinearCosts:
        """This task's costs, on the set-up of one that differs only in its penalty."""
        costs, scales, weight = other.set_up
        limits = costs.regularizer.bounds, costs.regularizer.plane
        return self._costs(costs.design, costs.loss, scales, weight, n_agents, *limits, LinearCosts)

    def check_size(self, load: Load, backend: Backend, n_classes: int = 0) -> None:
        """With no `n_classes`, it checks the smallest model that the target could need."""
        n_margins = self.make_loss().count_margins(n_classes, self.separable)
        size = n_margins * (self.n_features + self.intercept)
        check_memory(size, load, backend, covariance=self.cov_type is not None, n_classes=n_classes)

    def begin(self, plan: Plan, batch: Batch[Shard], link: Link | None) -> Steps[Problem]:
        problem = yield from self.prepare(batch, plan.backend)
        # Sums over some of a real site's rows would reveal more than its fit does.
        if self.warm_start or self.real_sites:
            return problem
        return problem._replace(x0=(yield from start_from_a_sample(problem, plan, batch.n_agents)))

    def prepare(
        self, batch: Batch[Shard], backend: Backend, review: Review | None = None
    ) -> Steps[Problem]:
        self.check_size(batch.load, backend)
        if self.formula is None and self.missing == "raise":
            return (yield from self._prepare_numbers(batch, backend, Preparation()))
        preparation, shards = yield from self._agree_on_columns(batch, backend, review)
        task = self if preparation.design is None else self._for_design(preparation.design)
        batch = replace(batch, data=shards)
        return (yield from task._prepare_numbers(batch, backend, preparation, review))

    def _agree_on_columns(
        self, batch: Batch[Shard], backend: Backend, review: Review | None
    ) -> Steps[tuple[Preparation, list[Shard]]]:
        labels, sampling = self.make_loss().targets is Targets.CLASSES, self.cov_type == "sampling"
        if self.formula is None:
            names = from_tokens(self.feature_names) or range(self.n_features)
            return agree_on_gaps(
                batch.data, names, missing=self.missing, labels=labels, sampling_weights=sampling
            )
        return agree_on_design(
            self.formula,
            batch.data,
            missing=self.missing,
            labels=labels,
            sampling_weights=sampling,
            declare_unused=self.some_folds,
            review=review,
            # Comparing a study's labels would name sites, and it fixes them anyway.
            name_sites=partial(name_sites, batch) if self.real_sites and not review else None,
            check_size=lambda design: self._for_design(design).check_size(batch.load, backend),
        )

    def _for_design(self, design: FittedDesign) -> "LinearTask":
        warm, names = self.warm_start, design.column_names
        same = warm is not None and warm.design_columns == names
        return replace(self, n_features=len(names), warm_start=warm if same else None)

    def _prepare_numbers(
        self,
        batch: Batch[Shard],
        backend: Backend,
        preparation: Preparation,
        review: Review | None = None,
        absorbed: Array | None = None,
    ) -> Steps[Problem]:
        """`absorbed` marks the columns that the baseline hazard was found to stand for."""
        # Rows of weight 0 take no part, whatever features they hold.
        shards = [[rows.where(rows.weights > 0) for rows in shard] for shard in batch.data]
        # Cox's model makes many passes, and keeps dozens of numbers for each row in any case.
        copied = self.is_cox and self.n_features <= COX_COPIED_COLUMNS
        n_classes = guess_classes(shards) if self.make_loss().targets is Targets.CLASSES else 0
        design = Design(
            shards, self.n_features, self.intercept, batch.threads, batch.frugal, copied, n_classes
        )
        n_sites, overall = 0, None
        if self.own_intercepts:
            n_sites, own = (yield from count_sites(shards, review is not None)), design.moments()
            overall = (yield from agree_on_moments(own)) if self.standardize else None
            shards = centre_by_agent(shards, own)
            design = Design(shards, self.n_features, False, batch.threads, batch.frugal)
        targets = self._agree_on_targets(batch, shards, backend, self.real_sites and not review)
        scales, weight = ColumnScales.unchanged(self.n_features), np.inf
        if backend._standardises or self.standardize or self.averaged:
            encoding, moments = yield from together(targets, agree_on_moments(design.moments()))
            weight, loss = moments.weight, encoding.loss
        else:
            encoding = yield from targets
        if backend._standardises or self.standardize:
            ridge = self._ridge(loss, weight) / (weight * loss.typical_curvature)
            fitted = preparation.design
            if overall is not None:  # The penalty goes by the spread of all rows.
                moments = moments._replace(variance=overall.variance * (moments.variance > 0))
            if absorbed is not None:
                moments = moments._replace(variance=moments.variance * ~absorbed)
            scales = choose_scales(
                moments,
                names=fitted.column_names if fitted else range(self.n_features),
                intercept=self._shifts_freely,
                standardize=self.standardize,
                ridge=ridge if backend._standardises else None,
                penalised=self.ridge > 0 or self.l1 > 0,
            )
        plane = None
        if self.constraints:
            scales = keep_constrained(scales, self.constraints)
            plane = place_constraints(self.constraints, encoding.loss, scales, self.intercept)
        design.standardise(scales.centre, scales.inverse_scale)
        design.encode_targets(encoding.encode)
        bounds = self.bounds and place_bounds(self.bounds, encoding.loss, scales, self.intercept)
        box = bounds.solver if bounds else None
        make = partial(
            self._costs, design, encoding.loss, scales, weight, batch.n_agents, box, plane
        )
        costs: LinearCosts
        if self.is_cox:
            costs = yield from agree_on_cox_costs(design, make, self.by_site, review)
            free = costs.may_separate and not (self.bounds or self.constraints)
            if (
                absorbed is None
                and free
                and backend._standardises
                and costs.size <= MAX_SEARCHED_COLUMNS
            ):
                absorbed = yield from find_absorbed_columns(costs)
                if absorbed.any():
                    again = self._prepare_numbers(batch, backend, preparation, review, absorbed)
                    return (yield from again)
        else:
            costs = make(OwnInterceptCosts if self.own_intercepts else LinearCosts)
            costs.n_hidden = n_sites * costs.n_margins
        unit = self._objective_unit(encoding.loss, weight)
        coordinates = LinearCoordinates(
            scales,
            self.intercept,
            encoding,
            unit,
            preparation=preparation,
            bounds=bounds,
            constraints=self.constraints,
        )
        start = yield from self._start(costs, coordinates, backend)
        check = (CoxCheck if self.is_cox else LinearCheck)(
            costs, coordinates, shards, weight, batch.load, backend
        )
        return Problem(costs, np.tile(start, (costs.n_agents, 1)), coordinates, check)

    def conclude(self, batch: Batch[Shard], problem: Problem, x: Array) -> Steps[Covariance | None]:
        covariance, clusters = None, Clusters.SITES
        if self.formula is not None and self.formula.cluster is not None:
            clusters = Clusters.WITHIN_SITES if self.real_sites else Clusters.ACROSS_AGENTS
        if self.cov_type is not None:
            assert isinstance(problem.check, LinearCheck)
            covariance = yield from estimate_covariance(
                self.cov_type, batch.n_agents, problem, x, clusters, problem.check.shares_x
            )
        if isinstance(problem.costs, CoxCosts):
            assert isinstance(problem.coordinates, LinearCoordinates)
            yield from check_grid(problem.costs, problem.coordinates, x)
            problem.check.findings.survival = yield from summarise_survival(
                problem.costs, problem.coordinates.whitening, x, covariance is not None
            )
        return covariance

    def _agree_on_targets(
        self, batch: Batch[Shard], shards: list[Shard], backend: Backend, compare_sites: bool
    ) -> Steps[TargetEncoding]:
        loss = self.make_loss()
        for rows in (rows for shard in shards for rows in shard):
            if len(rows) and is_survival(rows.targets) != self.is_cox:
                raise InputError(NEEDS_TIMES if self.is_cox else NOT_TIMES)
            loss.check_targets(rows.targets, self.target_name)
        if loss.targets is Targets.CLASSES:
            classes = yield from agree_on_classes(
                batch,
                self.class_weight,
                compare_sites=compare_sites,
                check_count=lambda n_classes: self.check_size(batch.load, backend, n_classes),
            )
            # Without an intercept the optimum is finite, whatever the classes weigh.
            summary = TargetSummary(absent=classes.absent & self._shifts_freely)
            loss = loss.adapt(summary, self.separable)
            if self.formula and self.formula.offsets and not loss.takes_offsets:
                raise InputError(
                    f"The term {self.formula.offsets[0].name!r} needs two classes, but there are "
                    f"{len(classes.values)}: an offset adds to one log odds, and these have "
                    "several. Make it an ordinary term."
                )
            return TargetEncoding(loss, classes)
        if not backend._standardises or loss.targets in (Targets.NUMBERS, Targets.TIMES):
            return TargetEncoding(loss)
        summary = yield from SUMMARIES[loss.targets](shards, self._shifts_freely)
        return TargetEncoding(loss.adapt(summary, self.separable))

    def _objective_unit(self, loss: Loss, weight: float) -> float:
        return loss.objective_unit / weight if self.averaged else loss.objective_unit

    def _ridge(self, loss: Loss, weight: float) -> float:
        """The ridge in the units of the adapted loss."""
        return (
            self.ridge * loss.margin_unit * (loss.margin_unit / self._objective_unit(loss, weight))
        )

    def _costs(
        self,
        design: Design,
        loss: Loss,
        scales: ColumnScales,
        weight: float,
        n_agents: int,
        bounds: Bounds | None,
        plane: Plane | None,
        kind: type[Kind],
    ) -> Kind:
        def shared_out(by_feature: Array) -> Array:
            by_margin = np.tile(np.r_[by_feature, [0] * self.intercept], loss.n_margins)
            return np.r_[by_margin, [0] * loss.n_extras] / n_agents

        # A column that is left out is all zeros, so any ridge pins its coefficient to 0.
        pinned = np.where(scales.inverse_scale == 0, weight * loss.typical_curvature, 0)
        ridge = shared_out(self._ridge(loss, weight) * scales.penalised**2 + pinned)
        unit = self._objective_unit(loss, weight)
        l1 = shared_out(self.l1 * loss.margin_unit / unit * scales.penalised)
        held = (self.ridge > 0 or self.l1 > 0) and loss.penalty_bounds_optimum
        if loss.is_constant:
            return kind(design, loss, Regularizer(np.ones(len(ridge))))
        # With a margin for every class, a shift of all the intercepts changes nothing.
        shifts = loss.ignores_shift and self.intercept
        return kind(
            design,
            loss,
            Regularizer(ridge, l1 if self.l1 else None, bounds, plane),
            strictly_convex=held and self.ridge > 0 and not (loss.n_extras or shifts),
            may_separate=loss.optimum_may_be_infinite and not held,
            slope_unit=weight / n_agents if loss.unit_slopes else np.inf,
            unit_ridge=shared_out(np.where(pinned > 0, 1, scales.penalised**2)),
        )

    def _start(
        self, costs: LinearCosts, coordinates: LinearCoordinates, backend: Backend
    ) -> Steps[Array]:
        warm, classes = self.warm_start, coordinates.encoding.classes
        cold = costs.regularizer.project(np.zeros(costs.size))
        if (
            not warm
            or costs.loss.is_constant
            or warm.labels != (classes.tokens[:-1] if classes else ())
        ):
            return cold
        start = coordinates.solver_x(warm.slopes, warm.intercepts, warm.scale)
        start = costs.regularizer.project(start)
        if not backend._stops_itself:  # A published recursion starts where it is told to.
            return start
        values = []
        for x in start, cold:
            yield from make_ready(costs, x)
            with np.errstate(all="ignore"):
                values.append(costs.evaluate(np.tile(x, (costs.n_agents, 1))).value)

        def choose(summed: Array) -> Array:
            # Far out the losses are piecewise linear, and a descent from there crawls over the
            # kinks.
            return start if summed[0] - summed[1] <= (FAR - 1) * abs(summed[1]) else cold

        return (yield from decide_array(np.column_stack(values), choose))
