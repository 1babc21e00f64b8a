"""The request for a fit, its job at agents that run alone, and their reports."""

import builtins
import math
from collections.abc import Collection, Generator, Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from inspect import getattr_static
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from msgspec import Struct, structs

from distlearn._costs.losses import LOSSES, OWN_FAMILY
from distlearn._costs.losses.base import Targets
from distlearn._network.link import Link
from distlearn._network.messages import Traffic
from distlearn._network.protocols import PROTOCOLS
from distlearn._network.steps import Reply, Step, Steps, relay
from distlearn._program.disclosure.designs import DesignRules
from distlearn._program.disclosure.gate import Gate
from distlearn._program.disclosure.models import check_task
from distlearn._program.disclosure.rules import Disclosure, Study
from distlearn._program.disclosure.study_gate import StudyGate
from distlearn._program.fit.choice import BY_NAME
from distlearn._program.fit.job import FitJob, Plan
from distlearn._program.fit.results import AgentResult, Covariance, Findings, Searched
from distlearn._program.fit.task import Problem, Task
from distlearn._program.formula import levels
from distlearn._program.job import Batch, Job, JobSteps
from distlearn._program.linear.task import LinearTask
from distlearn._program.plain_model import PlainModel
from distlearn._program.request import Answer, Record, Request, Signer
from distlearn._program.sums import classes
from distlearn._rows.formula.description import SITE, Formula
from distlearn._rows.formula.groups import possible_groups
from distlearn._rows.formula.reading import read_columns
from distlearn._rows.formula.text import formula_text
from distlearn._rows.names import Names, NameTokens, from_tokens, to_tokens
from distlearn._rows.row_spec import RowSpec
from distlearn._rows.rows import Shard
from distlearn._rows.site_data import Cohort, SiteData, Used
from distlearn._utils.arrays import Array
from distlearn._utils.checks import RefusalError
from distlearn.backends._base import Backend, Iteration

PER_CLASS = "__", "_abc_", "_sklearn_"  # Every subclass has attributes of its own with such names.
LARGEST_COUNT = 2**62  # A count travels in 64 bits, and no run reaches this limit.
MASKED_BACKENDS = "nrc", "jc", "gdc"
MAX_ITER = 100_000  # In a study, a fit that asks for more stops here, and has not converged.
ROBUST_ITER, ROBUST_TOL = 1_000, 1e-8  # In a study, a robust fit stops no sooner than these say.


class Registered(Record, frozen=True, kw_only=True):
    """A backend or a protocol, by its name in the register."""

    name: str
    parameters: dict[str, str | bool | int | float | None]


class HistoryEntry(Struct, frozen=True, array_like=True):
    """An agent's share of a row of the history."""

    rounds: int
    bytes: int
    objective: float  # After an exact sum it is the pooled mean, and so the same at every agent.
    user_x: Array | None  # None where all agents hold the same


class FitReport(Answer, frozen=True, kw_only=True):
    result: AgentResult
    rounds: int
    bytes: int
    history: list[HistoryEntry]
    complete: bool  # It took its job's last step.
    n_rows: int | None = None  # that the agent holds; None if it may not say
    signature: str = ""  # A study's site signs the model,
    seal: builtins.bytes = b""  # or else it encrypts it, and leaves it out of the result.


class FitRows(NamedTuple):
    shard: Shard
    used: Used
    cohort: Cohort


class FitRequest(Request, frozen=True, kw_only=True):
    kind: ClassVar[str] = "fit"
    answer: ClassVar[type[Answer]] = FitReport
    task: LinearTask
    columns: NameTokens  # in the order of the coefficients
    backend: Registered
    protocol: Registered | None
    asynchronous: bool
    tol: float
    max_iter: int
    max_rounds: int | None
    sealed: bool = False  # Only a study seals a fit.

    @classmethod
    def of(
        cls, plan: Plan, columns: Names | None, rows: RowSpec | None = None, sealed: bool = False
    ) -> Self:
        assert isinstance(plan.task, LinearTask)
        protocol = None
        if plan.protocol is not None:
            protocol = Registered(name=str(plan.averaging), parameters=asdict(plan.protocol))
        return cls(
            rows=rows or RowSpec(),
            task=replace(plan.task, some_folds=bool(rows and rows.folds)),
            columns=to_tokens(columns),
            backend=registered_backend(plan.backend),
            protocol=protocol,
            asynchronous=plan.asynchronous,
            tol=plan.tol,
            max_iter=min(plan.max_iter, LARGEST_COUNT),
            max_rounds=plan.max_rounds and min(plan.max_rounds, LARGEST_COUNT),
            sealed=sealed,
        )

    @property
    def labels(self) -> bool:
        return self.task.make_loss().targets is Targets.CLASSES

    @property
    def holds_code(self) -> bool:
        return self.task.loss == OWN_FAMILY

    def reveals(self) -> Disclosure:
        task = self.task
        found = Disclosure.of_model(f"a fit ({task.loss}) of", task.formula, task.missing)
        words = found.words + f", with the class weights {task.class_weight}" * bool(
            task.class_weight
        )
        words += ", with sampling weights" * bool(found.weights and task.cov_type == "sampling")
        if getattr(LOSSES.get(task.loss), "targets", None) is Targets.LOCATIONS:
            # A robust fit's outliers, which are charged, depend on these.
            words += f", with {task.loss_parameters} and the penalty {task.ridge}"
        cluster = task.formula.cluster if task.formula else None
        return found._replace(words=words, cluster=cluster, fit=True, sealed=self.sealed)

    def read(self, cohort: Cohort) -> FitRows:
        task, used = self.task, cohort.used(np.empty(0, int))
        shard = cohort.data.shard(
            labels=self.labels,
            columns=from_tokens(self.columns),
            formula=task.formula,
            missing=task.missing,
        )
        if len(shard) == 1:  # A site has one table. Partitions have several, and no rules.
            used = cohort.used_of(shard[0], task.formula, task.missing, self.labels)
        return FitRows(list(map(cohort.cut, shard)), used, cohort)

    def job(self, batch: Batch[FitRows], gate: Gate) -> "ReportedFit":
        held = {
            batch.names[agent]: each for agent, each in zip(batch.agents, batch.data, strict=True)
        }
        shards = batch.holding([each.shard for each in batch.data])
        return ReportedFit(self.plan(held, gate), shards)

    def plan(self, held: Mapping[Hashable, FitRows], gate: Gate) -> Plan:
        backend, protocol = BY_NAME[self.backend.name](**self.backend.parameters), self.protocol
        backend._validate()
        study = gate.policy.study
        task = replace(self.task, real_sites=True, n_features=0) if study else self.task
        plan = Plan(
            task=self.guarded(task, held, gate),
            backend=backend,
            protocol=PROTOCOLS[protocol.name](**protocol.parameters) if protocol else None,
            asynchronous=self.asynchronous,
            tol=self.tol,
            max_iter=min(self.max_iter, MAX_ITER) if study else self.max_iter,
            max_rounds=self.max_rounds,
        )
        if study and task.make_loss().excess:
            # Short of its optimum, it would show the outliers of a point that is not charged.
            longest = max(plan.max_iter, ROBUST_ITER)
            return replace(plan, tol=min(plan.tol, ROBUST_TOL), max_iter=longest, max_rounds=None)
        return plan

    def guarded(self, task: LinearTask, held: Mapping[Hashable, FitRows], gate: Gate) -> Task:
        """Where each site has held its own rows to `min_rows`, only folds can have too few."""
        return GuardedTask(task, held, gate) if gate.policy.study or self.rows.folds else task

    def check(self, study: Study) -> None:
        by_tree = self.protocol is not None and self.protocol.name == "tree"
        if self.backend.name not in MASKED_BACKENDS or not by_tree or self.asynchronous:
            raise RefusalError(
                "Sites refuse ADMM, consensus averaging, and graphs that are directed or change, "
                'as their messages cannot be masked. Use the backend "nrc", "jc" or "gdc", with '
                'averaging="tree".'
            )
        if self.backend.parameters.get("bits") is not None:
            raise RefusalError(
                "Sites refuse bits, as rounded sums cannot be masked. Use bits=None."
            )
        if not (0 <= self.tol < math.inf and self.max_iter >= 1):
            raise RefusalError("tol and max_iter are out of range.")
        if self.rows.some_folds and not self.sealed:
            raise RefusalError(
                "A fit on some of the folds must be sealed. Index federation.folds()."
            )
        check_task(self.task, study)

    def vocabulary(self, cohort: Cohort, study: Study) -> Collection[str]:
        assert self.task.formula is not None
        return formula_vocabulary(self.task.formula, cohort.data, study)

    def released(self, answer: Answer, gate: StudyGate, signer: Signer) -> FitReport:
        assert isinstance(answer, FitReport)
        result, n_rows = answer.result, answer.n_rows if gate.shows_own_count else None
        model = PlainModel.of(result, self.task.loss, self.task.loss_parameters)
        if not self.sealed:
            result, signature = gate.shown(result), signer.sign(model)
            return structs.replace(answer, result=result, n_rows=n_rows, signature=signature)
        shown = AgentResult(
            stop_reason=result.stop_reason, x=np.empty((1, 0)), labels=result.labels
        )
        if searched := result.findings.search:
            shown.findings.search = Searched(searched.reasons)
        history = [structs.replace(e, objective=math.nan, user_x=None) for e in answer.history]
        seal = signer.seal(structs.replace(model, trained=gate.trained))
        return structs.replace(answer, result=shown, history=history, n_rows=None, seal=seal)

    def logged(self) -> dict[str, object]:
        task = self.task
        names = "missing", "loss", "loss_parameters", "ridge", "l1", "class_weight", "cov_type"
        return {
            "formula": task.formula and formula_text(task.formula),
            **{name: getattr(task, name) for name in names},
            "backend": self.backend.name,
            "max_iter": self.max_iter,
            "sealed": self.sealed or None,
        }


@dataclass(frozen=True)
class GuardedTask(Task):
    task: LinearTask
    held: Mapping[Hashable, FitRows]  # by site; a relay has none
    gate: Gate

    def prepare(self, batch: Batch[Shard], backend: Backend) -> Steps[Problem]:
        yield from admit(self.gate, self.held, batch)
        if not self.gate.policy.study:
            return (yield from self.task.prepare(batch, backend))
        ((_, used, cohort),) = self.held.values()
        rules = DesignRules(self.task, cohort, used, self.gate, batch.names)
        return (yield from self.task.prepare(batch, backend, rules))

    def conclude(self, batch: Batch[Shard], problem: Problem, x: Array) -> Steps[Covariance | None]:
        result = partial(problem.coordinates.result, problem.check.canonical(x), Findings())
        yield from self.gate.charge_outliers(self.task, result)
        return (yield from self.task.conclude(batch, problem, x))


def admit(gate: Gate, held: Mapping[Hashable, FitRows], batch: Batch[Shard]) -> Steps[None]:
    own, none = (held.get(batch.names[agent]) for agent in batch.agents), np.empty(0, int)
    return gate.admit([each.used if each else Used(none, none) for each in own])


class ReportedFit(Job[list[FitReport]]):
    """One agent's fit, with its share of the history."""

    def __init__(self, plan: Plan, batch: Batch[Shard], traffic: Traffic | None = None) -> None:
        """A peer has no link, so it is given the `traffic` that its engine counts."""
        self._job, self.protocol = FitJob(plan, batch), plan.protocol
        self._traffic, self._complete = traffic or Traffic(), False
        self._history: list[HistoryEntry] = []

    def steps(self, link: Link | None) -> JobSteps:
        self._traffic = link.traffic if link else self._traffic
        yield from relay(self._job.steps(link), self._note)
        self._complete = True

    def _note(self, step: Step | Iteration) -> Generator[Step | Iteration, Reply, Reply]:
        if isinstance(step, Iteration):
            (x, values, _), job = step, self._job
            user_x = job.problem.coordinates.user_x(x)[0] if values is None else None
            so_far = self._traffic.rounds, self._traffic.bytes
            self._history.append(HistoryEntry(*so_far, float(job.objective(x, values)), user_x))
        return (yield step)

    def result(self) -> list[FitReport]:
        report = FitReport(
            result=self._job.result(),
            rounds=self._traffic.rounds,
            bytes=self._traffic.bytes,
            history=self._history,
            complete=self._complete,
            n_rows=sum(map(len, self._job.batch.data[0])),
        )
        return [report]


def formula_vocabulary(formula: Formula, data: SiteData, study: Study) -> set[str]:
    raw = read_columns(formula, data.raw[0].table, formula.variables, site_follows=True)
    strata = [] if SITE in formula.strata else [raw.columns[name] for name in formula.strata]
    columns = (raw.with_site(list(study.sites), 0) if SITE in formula.columns else raw).columns
    outcome = columns[str(formula.outcome)].levels
    labels = levels.possible_labels(columns.values()) | classes.possible_labels(outcome)
    return labels | possible_groups(strata)


def registered_backend(backend: Backend) -> Registered:
    """A subclass that only sets parameters is sent as its base."""
    for name, kind in BY_NAME.items():
        private = [each for each in dir(kind) if each[0] == "_" and not each.startswith(PER_CLASS)]
        if isinstance(backend, kind) and all(
            getattr_static(type(backend), each) is getattr_static(kind, each) for each in private
        ):
            values = {each: getattr(backend, each) for each in kind().get_params()}
            return Registered(name=name, parameters={k: _plain(v) for k, v in values.items()})
    raise ValueError(
        f"The backend {type(backend).__name__} has code of its own, and sites are sent no code. "
        f"Use one of {list(BY_NAME)}, or fit rows that are in memory."
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    return min(value, LARGEST_COUNT) if type(value) is int else value
