"""Plan Dask collections so that row i of each is the same row, or refuse.

Rows are paired by position. Dask's optimiser breaks that in two ways. It merges Parquet files
into partitions by how many columns are selected, and it gives each selection a shuffle of its own,
whose rows come out in another order. So frames are planned here with their partitions as the user
sees them, and every step that orders rows must be one that all the collections share.
"""

import re
from collections import Counter
from collections.abc import Sequence
from operator import getitem
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from distlearn._utils.checks import InputError

# Dask's public graph says what a task does only through the name in its key.
SHUFFLE = re.compile(r"(disk|task|simple|p2p)shuffle|hashjoin")
JOIN = re.compile(r"blockwisemerge|broadcastjoin")

UNPAIRED = (
    "The rows of X may not line up with the rows that go with them: a merge, sort or shuffle "
    "would be run for each separately, and its order is not repeatable. Use columns of one Dask "
    "frame (df[columns] and df['y'], without .values), or first persist the frame with "
    "df = df.persist(), and take them all from that."
)


class Blocks(NamedTuple):
    """A task graph, and the keys of the blocks of rows that it gives, in order."""

    graph: dict[Any, Any]
    keys: list[Any]


def is_dask(X: Any) -> bool:
    # Asking a frame for its graph may compute. xarray has the method even without Dask.
    return hasattr(type(X), "__dask_graph__") and (
        hasattr(type(X), "npartitions") or X.__dask_graph__() is not None
    )


def is_dask_frame(X: Any) -> bool:
    return is_dask(X) and hasattr(type(X), "map_partitions")


def row_blocks(collection: Any) -> Any:
    """Give a Dask array with a block for each block of rows. A frame's blocks stay frames."""
    if not is_dask_frame(collection):
        return _whole_rows(collection)
    return _as_arrays([_plan(collection, prune=True)])[0]


def paired_blocks(collections: Sequence[Any], beside_eager: bool) -> list[Any]:
    """Do as `row_blocks` for collections that the caller will compute in one call.

    `beside_eager` says that they must also line up with rows that were computed before.
    """
    plans, pruned = check_paired(collections, beside_eager)
    if not any(map(is_dask_frame, collections)):
        return [_whole_rows(each) for each in collections]
    return _as_arrays(plans if pruned else _pruned_together(collections) or plans)


def check_paired(collections: Sequence[Any], beside_eager: bool) -> tuple[list[Blocks], bool]:
    """Find plans that order their rows by the same steps, and say whether they are pruned."""
    for prune in True, False:
        plans = [_plan(each, prune) for each in collections]
        orders = {_ordering_steps(plan) for plan in plans}
        if len(orders | {frozenset()} if beside_eager else orders) == 1:
            return plans, prune
    raise InputError(UNPAIRED)


def held_blocks(persisted: Any) -> list[Any]:
    """The blocks of a persisted array: futures on a cluster, and otherwise the blocks."""
    from dask.core import flatten

    graph = dict(persisted.__dask_graph__())
    return [graph[key] for key in flatten(persisted.__dask_keys__())]


def _whole_rows(collection: Any) -> Any:
    from dask.array import Array

    array = collection if isinstance(collection, Array) else getattr(collection, "data", None)
    if not isinstance(array, Array) or not array.ndim:
        raise InputError("A Dask collection of rows must be an array, a dataframe or a series.")
    return array.rechunk({1: -1}) if array.ndim > 1 else array


def _plan(collection: Any, prune: bool) -> Blocks:
    """With `prune`, a frame reads only the columns that it needs. Its partitions never change."""
    from dask.core import flatten
    from dask.optimization import cull

    if is_dask_frame(collection):
        blocks = (collection.simplify() if prune else collection).to_delayed(optimize_graph=False)
        graph, keys = blocks[0].__dask_graph__(), [block.key for block in blocks]
    else:
        array = _whole_rows(collection)
        graph, keys = array.__dask_graph__(), list(flatten(array.__dask_keys__()))
    return Blocks(cull(dict(graph), keys)[0], keys)


def _pruned_together(frames: Sequence[Any]) -> list[Blocks] | None:
    """Plan columns of one frame as one query, so that its shuffles carry no unused column."""
    import dask.dataframe

    if not all(map(is_dask_frame, frames)) or len({each.npartitions for each in frames}) > 1:
        return None
    zipped = dask.dataframe.map_partitions(
        _as_tuple, *frames, meta=(None, object), enforce_metadata=False
    )
    together, alone = _plan(zipped, prune=True), _plan(frames[0], prune=True)
    if len(_ordering_steps(together)) != len(_ordering_steps(alone)):
        return None  # the optimiser has split a shuffle in two
    name = f"columns-{uuid4().hex}"
    plans = []
    for place in range(len(frames)):
        tasks = {
            (f"{name}-{place}", i): (getitem, key, place) for i, key in enumerate(together.keys)
        }
        plans.append(Blocks(together.graph | tasks, list(tasks)))
    return plans


def _as_tuple(*blocks: Any) -> tuple[Any, ...]:
    return blocks


def _as_arrays(plans: Sequence[Blocks]) -> list[Any]:
    """The arrays share one graph, so a step that they have in common runs once."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    graph = {key: task for plan in plans for key, task in plan.graph.items()}
    layer = f"rows-{uuid4().hex}"  # or a block left from an earlier run might be taken up
    arrays = []
    for place, plan in enumerate(plans):
        name = f"{layer}-{place}"
        aliases = {(name, i): key for i, key in enumerate(plan.keys)}
        layers = HighLevelGraph({layer: graph, name: aliases}, {layer: set(), name: {layer}})
        chunks = ((np.nan,) * len(aliases),)
        arrays.append(dask.array.Array(layers, name, chunks, meta=np.empty(0, object)))
    return arrays


def _ordering_steps(plan: Blocks) -> frozenset[str]:
    """Name the steps, still to be run, whose order of rows another plan need not repeat."""
    from dask.core import get_dependencies

    names = {key: _name(key) for key, task in plan.graph.items() if _is_work(task)}
    distinct = set(names.values())
    steps = {name for name in distinct if SHUFFLE.search(name)}
    if any("parquet" in name for name in distinct):
        # A join's order depends on the partitions, and only Parquet's change with the selection.
        steps |= {name for name in distinct if JOIN.search(name)}
        # A fused name hides a join, which shows as an input that several partitions share.
        fused = [key for key, name in names.items() if "-fused-" in name]
        inputs = {key: get_dependencies(plan.graph, key) for key in fused}
        uses = Counter((names[key], each) for key in fused for each in inputs[key])
        steps |= {name for (name, _), count in uses.items() if count > 1}
    return frozenset(steps)


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _is_work(task: Any) -> bool:
    """Persisted partitions keep the names of the steps that made them, but their order is fixed."""
    from dask.task_spec import Task

    return isinstance(task, Task) or (type(task) is tuple and bool(task) and callable(task[0]))
