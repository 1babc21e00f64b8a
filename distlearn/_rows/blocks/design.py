"""A batch's rows in the agreed coordinates, cut into blocks that fit the processor's cache."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from distlearn._rows.blocks.block import Block, Encoder
from distlearn._rows.blocks.dense import DenseBlock, LongDenseBlock
from distlearn._rows.blocks.sparse import LongSparseBlock, SparseBlock
from distlearn._rows.blocks.streamed import Scratch, StreamedBlock
from distlearn._rows.blocks.threads import Threads
from distlearn._rows.rows import Moments, Rows, Shard
from distlearn._utils.arrays import Array

BLOCK_VALUES = 600_000  # Smaller blocks would fit a faster cache, but lose more time to Python.
MIN_BLOCK_ROWS = 512
SPARSE_BLOCK_ROWS = 50_000
MAX_COPIED_VALUES = 2**24
MAX_PADDING = 1.1
VALUES_A_CLASS = 4  # A pass holds this many numbers for each class of a row, beside its columns.
FEWEST_SHARED_VALUES = 200_000  # With fewer, waking a thread takes longer than its share of a pass.
# Sparse chunks of more columns share a block. Narrower ones need Gram matrices, which only a block
# of one chunk can sample.
STACKED_ABOVE = 128
FEWEST_SAMPLED_COLUMNS = 32  # With fewer, a copied block's Gram matrix costs less than its loss.
# Sparse products have a high fixed cost. A chunk is made dense if that takes at most this many
# values for each stored one, and this many more.
DENSE_FOR_A_STORED, DENSE_FOR_A_CHUNK = 3, 20_000

Group = tuple[list[int], list[Rows]]


class Design:
    def __init__(
        self,
        shards: Sequence[Shard],
        n_features: int,
        intercept: bool,
        threads: Threads,
        frugal: bool = False,
        copied: bool = False,
        n_classes: int = 0,
    ) -> None:
        """If `frugal`, it copies no long chunk, though that would make each pass quicker.

        Otherwise it copies them if they are few, or if `copied`. `n_classes` may be a guess.
        """
        self.n_agents, self.n_features = len(shards), n_features
        self.n_columns = n_features + intercept
        width = self.n_columns + VALUES_A_CLASS * n_classes
        block_rows, n_values = max(BLOCK_VALUES // width, MIN_BLOCK_ROWS), 0
        dense: list[tuple[int, Rows]] = []
        thin: list[tuple[int, Rows]] = []
        room = MAX_COPIED_VALUES // max(sum(map(len, shards)), 1)
        for owner, rows in ((owner, rows) for owner, shard in enumerate(shards) for rows in shard):
            stored = _count_stored(rows) if sparse.issparse(rows.table) else None
            if stored is not None and not _better_dense(rows, stored, room):
                thin += [(owner, chunk) for chunk in _cut(rows, SPARSE_BLOCK_ROWS)]
                n_values += stored
            else:
                dense += [(owner, chunk) for chunk in _cut(rows, block_rows)]
                n_values += len(rows) * width
        self.threads = threads if n_values >= FEWEST_SHARED_VALUES else Threads()
        self.blocks: list[Block] = [
            (SparseBlock if len(owners) > 1 else LongSparseBlock)(
                owners, chunks, intercept, self.threads
            )
            for owners, chunks in _group(thin, SPARSE_BLOCK_ROWS * (n_features > STACKED_ABOVE))
        ]
        many = sum(len(chunk) for _, chunk in dense) * self.n_columns > MAX_COPIED_VALUES
        if frugal or (many and not copied):
            long = [each for each in dense if 2 * len(each[1]) >= block_rows]
            dense = [each for each in dense if 2 * len(each[1]) < block_rows]
            # Agents' rows interleave, so chunks from one stretch of a table share cache lines.
            long.sort(key=lambda each: each[1].index[0])
            scratch = Scratch()
            self.blocks += [
                StreamedBlock(owner, chunk, intercept, scratch) for owner, chunk in long
            ]
        self.blocks += self._stack(_group(dense, block_rows))

    def moments(self) -> list[Moments]:
        """The moments of each agent's features."""
        totals = [Moments.of_nothing(self.n_features)] * self.n_agents
        results = self.threads.map(lambda block: block.moments(), self.blocks)
        for block, moments in zip(self.blocks, results, strict=True):
            for owner, each in zip(block.owners, moments, strict=True):
                totals[owner] = totals[owner] + each
        return totals

    def standardise(self, centre: Array, inverse_scale: Array) -> None:
        list(self.threads.map(lambda block: block.standardise(centre, inverse_scale), self.blocks))

    def encode_targets(self, encode: Encoder) -> None:
        list(self.threads.map(lambda block: block.encode_targets(encode), self.blocks))

    def sum_by_agent(
        self, terms: Callable[[Block], Sequence[Array]], *shapes: tuple[int, ...]
    ) -> list[Array]:
        """Add up each block's terms, which have the chunk on axis 0, for their owners.

        The caller may change the sums, so `terms` must return arrays that nothing else holds.
        """

        def visit(block: Block) -> Sequence[Array]:
            try:
                return terms(block)
            finally:
                block.release()

        if self._is_one_block:
            with np.errstate(all="ignore"):
                return [np.asarray(part, float) for part in visit(self.blocks[0])]
        totals = [np.empty((self.n_agents, *shape)) for shape in shapes]
        unset = np.ones(self.n_agents, bool)
        for block, parts in zip(self.blocks, self.threads.map(visit, self.blocks), strict=True):
            new, unset[block.owners] = block.owners[unset[block.owners]], False
            for total, part in zip(totals, parts, strict=True):
                if len(new) == len(part):  # Adding to zeros takes as long as a sparse product.
                    total[new] = part
                elif len(part) == 1:  # Indexing by an array would copy the total twice.
                    total[block.owners[0]] += part[0]
                else:
                    total[new] = 0
                    total[block.owners] += part
        for total in totals:
            total[unset] = 0
        return totals

    @cached_property
    def _is_one_block(self) -> bool:
        return len(self.blocks) == 1 and self.blocks[0].owners.tolist() == [*range(self.n_agents)]

    # What follows lays all blocks' rows end to end, with their padding, for sums over groups.

    @cached_property
    def spans(self) -> dict[Block, slice]:
        ends = np.cumsum([block.weights.size for block in self.blocks], dtype=int).tolist()
        return {
            b: slice(end - b.weights.size, end) for b, end in zip(self.blocks, ends, strict=True)
        }

    @cached_property
    def owners(self) -> Array:
        own = (block.owners.repeat(block.weights.shape[1]) for block in self.blocks)
        return np.concatenate([np.empty(0, int), *own])

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([np.empty(0), *(block.weights.ravel() for block in self.blocks)])

    def of_rows(self, read: Callable[[Rows], Array], dtype: DTypeLike) -> Array:
        own = (np.resize(read(rows), b.weights.shape[1]) for b in self.blocks for rows in b.chunks)
        return np.concatenate([np.empty(0, dtype), *own])

    def by_row(self, values: Callable[[Block], Array], width: int) -> Array:
        """From each block's (chunks, width, rows) to (rows, width)."""
        found = np.empty((len(self.owners), width))

        def visit(block: Block) -> None:
            self.of_block(block, found)[...] = values(block).swapaxes(1, 2)
            block.release()

        list(self.threads.map(visit, list(self.spans)))
        return found

    def of_block(self, block: Block, by_row: Array) -> Array:
        """A view, with the chunk on axis 0."""
        return by_row[self.spans[block]].reshape(*block.weights.shape, *by_row.shape[1:])

    def _stack(self, groups: list[Group]) -> list[Block]:
        shapes = [(len(chunks), self.n_columns, len(chunks[0])) for _, chunks in groups]
        starts = np.cumsum([0] + [np.prod(shape) for shape in shapes])
        storage = np.empty(starts[-1])  # in one piece, which the system can map in large pages

        def fill(i: int) -> Block:
            long = shapes[i][0] == 1 and self.n_columns >= FEWEST_SAMPLED_COLUMNS
            kind = LongDenseBlock if long else DenseBlock
            own, (n_chunks, n_columns, n_rows) = storage[starts[i] : starts[i + 1]], shapes[i]
            if n_rows < n_columns:  # Products are quickest when the longer side runs along memory.
                own = own.reshape(n_chunks, n_rows, n_columns).swapaxes(1, 2)
            return kind(*groups[i], own.reshape(shapes[i]), self.threads)

        return list(self.threads.map(fill, range(len(groups))))


def _count_stored(rows: Rows) -> int:
    starts = rows.table.indptr
    return int(np.sum(starts[rows.index + 1] - starts[rows.index]))


def _better_dense(rows: Rows, stored: int, room: int) -> bool:
    worth = DENSE_FOR_A_STORED * stored + DENSE_FOR_A_CHUNK
    return bool(len(rows) * rows.table.shape[1] <= min(worth, room))


def _cut(rows: Rows, longest: int) -> list[Rows]:
    if len(rows) <= longest:
        return [rows] if len(rows) else []
    n_chunks = math.ceil(len(rows) / longest)
    length = math.ceil(len(rows) / n_chunks)
    return [rows[start : start + length] for start in range(0, len(rows), length)]


def _group(chunks: list[tuple[int, Rows]], block_rows: int) -> list[Group]:
    """Put short chunks of about one length together, longest first, so many agents cost little."""
    groups: list[Group] = []
    length, members = 0, set[int]()
    for owner, chunk in sorted(chunks, key=lambda owned: -len(owned[1])):
        fits = (len(members) + 1) * length <= block_rows and length <= MAX_PADDING * len(chunk) + 8
        if not groups or not fits or owner in members:
            groups.append(([], []))
            length, members = len(chunk), set()
        groups[-1][0].append(owner)
        groups[-1][1].append(chunk)
        members.add(owner)
    return groups
