"""Run several backends on one problem, and measure each against the optimum."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from distlearn._comparison.measuring import Measured, measure
from distlearn._comparison.problems import ComparedProblem, CostProblem, EstimatorProblem, Trial
from distlearn._comparison.result import Comparison, Entry
from distlearn._comparison.tuning import N_DRAWS, names_to_tune, tuned
from distlearn._estimators.base import DistributedLinearModel
from distlearn._program.fit.choice import read_backend
from distlearn._utils.checks import CannotServe, check_count, check_flag, check_number
from distlearn._utils.text import escape
from distlearn.backends._base import Backend

Backends = Sequence[str | Backend] | Mapping[Hashable, str | Backend]
Result = TypeVar("Result")

QUIET_SECONDS = 2.0  # A comparison that is shorter shows no progress bar unless it is asked to.


def compare_backends(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    backends: Backends = ("nrc", "jc", "gdc", "admm"),
    max_rounds: int = 20_000,
    target: float = 1e-10,
    n_trials: int = 1,
    tune: bool | Sequence[str] = False,
    test: Any = None,
    n_jobs: int | None = None,
    count_setup: bool = True,
    **fit_params: Any,
) -> Comparison:
    """Run each backend on the same graph and split, until it is within ``target`` of the optimum.

    The error is the papers' relative MSE: the mean over agents of ‖x_i − x*‖² / ‖x*‖², where x* is
    a tight one-agent NRC fit, and x holds the coefficients and intercepts. If x* is 0, the error
    is not divided. A backend that diverges gets its row, and so does one that cannot serve.

    A terminal or a notebook shows a progress bar after two seconds, and ``verbose=1`` shows it
    anywhere and at once.

    Parameters
    ----------
    estimator : distlearn estimator, or list of costs
        It is left unchanged. ``target`` and ``max_rounds`` replace its ``tol`` and ``max_rounds``.
        Costs are as for ``minimize``, and go without ``X`` and ``y``.
    X, y : array-like, default=None
        As for ``fit``, in memory.
    backends : list or dict, default=("nrc", "jc", "gdc", "admm")
        Names or backend objects, or a dict from label to either.
    max_rounds : int, default=20_000
        The limit for each run.
    target : float, default=1e-10
        The relative MSE at which a run ends. With 0, it goes on to its limit.
    n_trials : int, default=1
        Each trial draws its own graph, split and faults, which all backends share. What you have
        fixed, such as a networkx graph or ``sites``, stays as it is.
    tune : bool or list of str, default=False
        First search for each recursion's best ``step`` or ``penalty``, together with its ``floor``,
        over at least five powers of ten each way from the given values, on a draw that is none
        of the trials'. A value that then fails on one of a few more such draws is moved to a safer
        one. A list names the parameters to search, in each backend that has them.
    test : tuple (X, y), default=None
        Rows on which each agent's own model is scored after each iteration, as by ``score``.
    n_jobs : int, default=None
        How many processes share the runs, as in scikit-learn. Only the seconds depend on it.
    count_setup : bool, default=True
        False leaves out the rounds, bytes and seconds in which the agents agree on the classes
        and the columns' scales. ``max_rounds`` still includes them.
    **fit_params
        For an estimator, ``sample_weight`` and ``sites``. For costs, ``x0`` and optionally
        ``topology``, ``faults``, ``max_iter``, ``random_state`` and ``verbose``.

    Returns
    -------
    comparison
        It prints as its ``table``, a DataFrame of each backend's medians over the trials:
        ``reached``; ``rounds``, ``bytes`` and ``seconds`` to the target, or NaN; the final
        ``relative_mse``, infinite after an overflow; and a ``note``, such as why it cannot serve.
        Several trials add the quartiles ``rounds_low`` and ``rounds_high``, ``test`` adds the
        agents' mean final ``test_score``, and ``tune`` adds the ``tuned`` step and such columns as
        ``tuned_floor``. ``curves`` has a row for each iteration of each trial,
        and ``plot`` draws them.

    Examples
    --------
    >>> from distlearn import DistributedHuberRegressor, compare_backends
    >>> from distlearn.datasets import load_housing
    >>> X, y = load_housing(return_X_y=True)
    >>> model = DistributedHuberRegressor(random_state=0)
    >>> compare_backends(model, X[:, :4], y, backends=["nrc", "jc"]).table["reached"].to_dict()
    {'nrc': True, 'jc': True}
    """
    check_count(max_rounds, "max_rounds", 1)
    check_number(target, "target", 0)
    check_count(n_trials, "n_trials", 1)
    check_flag(count_setup, "count_setup")
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be an integer other than 0, or None; got {n_jobs!r}.")
    labelled = _labelled(backends)
    kind = EstimatorProblem if isinstance(estimator, DistributedLinearModel) else CostProblem
    problem: ComparedProblem = kind(estimator, X, y, test, fit_params)
    names = names_to_tune(tune, {label: read_backend(each) for label, each in labelled.items()})
    # Each is started first, so that a bad parameter comes before any long run.
    entries = {label: _start(problem, backend) for label, backend in labelled.items()}
    if able := {label: each for label, each in labelled.items() if not entries[label].refusal}:
        optimum = problem.optimum()
        seeds = _trial_seeds(problem.seed, n_trials)
        run = partial(measure, problem, optimum, target=target, count_setup=count_setup)
        # The search limits each run by the rounds of the best so far, which include the set-up.
        unscored = partial(measure, problem, optimum._replace(test=None), count_setup=True)
        with _progress_bar(len(able) * n_trials, problem.verbose) as bar:
            searches, shown = [], bar if effective_n_jobs(n_jobs) == 1 else None
            for label in filter(names.__contains__, able):
                if not names[label]:
                    entries[label].notes.append("It has nothing to tune.")
                    continue
                draws = _tuning_seeds(problem.seed, len(names[label]))
                runs = [partial(unscored, target=target, seed=seed) for seed in draws]
                tries = [partial(_show_tuning, shown, label, names[label], each) for each in runs]
                search = partial(tuned, read_backend(able[label]), names[label], tries, max_rounds)
                searches.append((label, search))
            for label, backend in _results(searches, entries, n_jobs):
                able[label], entries[label].step_name = backend, backend._step_name()
                entries[label].tuned = {name: getattr(backend, name) for name in names[label]}
            trials = [
                (label, partial(run, backend, max_rounds=max_rounds, seed=seed))
                for label, backend in able.items()
                for seed in seeds
                if not entries[label].refusal
            ]
            for label, trial in _results(trials, entries, n_jobs):
                entries[label].trials.append(trial)
                bar.set_postfix_str(escape(str(label)), refresh=False)
                bar.update()
    return Comparison(entries, n_trials=n_trials, tune=bool(names), scored=test is not None)


def _labelled(backends: Backends) -> dict[Hashable, str | Backend]:
    if isinstance(backends, str) or not np.iterable(backends):
        raise ValueError(
            f"backends must be a list, or a dict from label to backend; got {backends!r}."
        )
    labelled = dict(backends) if isinstance(backends, Mapping) else {}
    for backend in () if isinstance(backends, Mapping) else backends:
        label = name = " ".join(str(backend).split())
        copies = 1
        while label in labelled:
            copies += 1
            label = f"{name} ({copies})"
        labelled[label] = backend
    if not labelled:
        raise ValueError("backends is empty. Name at least one, such as ['nrc'].")
    return labelled


def _start(problem: ComparedProblem, backend: str | Backend) -> Entry:
    try:
        averaging = problem.run(Trial(backend, problem.faults, problem.seed, 1))[0].averaging
    except CannotServe as refusal:
        return Entry(refusal=str(refusal))
    if averaging is None or problem.faults is None:
        return Entry()
    usual = problem.run(Trial(backend, None, problem.seed, 1))[0].averaging
    changed = f'Under these faults it averages by "{averaging}", and without them by "{usual}".'
    return Entry(notes=[changed] * (averaging != usual))


def _results(
    tasks: Sequence[tuple[Hashable, Callable[[], Result]]],
    entries: dict[Hashable, Entry],
    n_jobs: int | None,
) -> Iterator[tuple[Hashable, Result]]:
    """They come in the tasks' order. A backend that refuses midway keeps only its refusal."""
    results = Parallel(n_jobs, return_as="generator")(delayed(_attempt)(each) for _, each in tasks)
    for result, (label, _) in zip(results, tasks, strict=True):
        if isinstance(result, CannotServe):
            entries[label] = Entry(refusal=str(result))
        elif not entries[label].refusal:
            yield label, result


def _attempt(task: Callable[[], Result]) -> Result | CannotServe:
    try:
        return task()
    except CannotServe as refusal:
        return refusal


def _trial_seeds(first: int, n_trials: int) -> list[int]:
    """More trials leave the earlier ones as they were."""
    drawn = np.random.SeedSequence(first).generate_state(N_DRAWS + n_trials - 1).tolist()
    return [first, *drawn[N_DRAWS:]]


def _tuning_seeds(first: int, n_parameters: int) -> list[int]:
    """Each parameter lets a search fit its own draws more closely, so each brings more of them."""
    root = np.random.SeedSequence(first)
    streams = root, *root.spawn(n_parameters - 1)
    return [seed for stream in streams for seed in stream.generate_state(N_DRAWS).tolist()]


def _progress_bar(n_runs: int, verbose: int) -> tqdm:
    quiet = {} if verbose else {"disable": None, "delay": QUIET_SECONDS, "leave": False}
    # With `miniters=0`, it is redrawn during a long search too.
    return tqdm(total=n_runs, unit=" runs", desc="distlearn", miniters=0, **quiet)


def _show_tuning(
    bar: tqdm | None,
    label: Hashable,
    names: list[str],
    run: Callable[..., Measured],
    backend: Backend,
    max_rounds: int,
) -> Measured:
    if bar is not None:  # Another process cannot draw it.
        trying = ", ".join(f"{name}={getattr(backend, name):g}" for name in names)
        bar.set_postfix_str(f"tuning {escape(str(label))}: {trying}", refresh=False)
        bar.update(0)
    return run(backend, max_rounds=max_rounds)
