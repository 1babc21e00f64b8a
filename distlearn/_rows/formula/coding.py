"""Order the terms, and choose full or reduced coding for each factor, by patsy's rules.

A term with categorical factors spans one subspace for each subset of them. It is given just those
subspaces that no earlier term with the same numeric factors has, so that no column is redundant.
"""

from collections.abc import Collection, Iterator
from itertools import combinations

from distlearn._rows.formula.description import Factor, Formula, Term

Coding = dict[Factor, bool]  # for each categorical factor, whether every level gets a column


def code_terms(
    formula: Formula, categorical: Collection[Factor]
) -> Iterator[tuple[Term, list[Coding]]]:
    groups: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
    for term in formula.terms:
        numeric = frozenset(factor for factor in term if factor not in categorical)
        groups.setdefault(numeric, []).append(term)
    for numeric, terms in groups.items():
        spanned: set[frozenset[Factor]] = set()
        if formula.intercept and not numeric:
            spanned.add(frozenset())
        for term in sorted(terms, key=len):
            factors = [factor for factor in term if factor in categorical]
            sizes = range(len(factors) + 1)
            subsets = [each for size in sizes for each in combinations(factors, size)]
            codings = [dict.fromkeys(s, False) for s in subsets if frozenset(s) not in spanned]
            spanned.update(map(frozenset, subsets))
            while _merge_pair(codings):
                pass
            yield term, codings


def _merge_pair(codings: list[Coding]) -> bool:
    """A subspace, with its product by a reduced factor, is its product by the full factor."""
    for i, short in enumerate(codings):
        for long in codings[i + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                (extra,) = long.keys() - short.keys()
                long[extra] = True
                del codings[i]
                return True
    return False
