"""Which basis polynomials a Chebyshev model has, and where those of a sum or a product go.

A term is a product with one factor for each variable that it involves, written ((variable, index), ...). For a real
variable, the index k stands for T_k. For an angle, 1, 2, 3, 4, ... stand for cos a, sin a, cos 2a, sin 2a, ... From

    T_j T_k = (T_(j+k) + T_|j-k|) / 2

and its like for cos and sin, the weights of a product of two terms add up to at most 1 in size.

All pieces share their terms, so the plans below are made once and then serve whole arrays.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arrays import Floats, Ints

Term = tuple[tuple[int, int], ...]


class Space(NamedTuple):
    """Products are cut off at `degree`. `angles` has the numbers of the variables that are angles."""

    degree: int
    angles: frozenset[int] = frozenset()

    def degree_of(self, term: Term) -> int:
        return sum((index + 1) // 2 if variable in self.angles else index for variable, index in term)


class Terms:
    """Distinct terms in sorted order, so the constant comes first."""

    def __init__(self, members: tuple[Term, ...]) -> None:
        self.members = members
        self.position = {term: row for row, term in enumerate(members)}

    def __len__(self) -> int:
        return len(self.members)


CONSTANT = Terms(((),))


def terms_of(members: Iterable[Term]) -> Terms:
    return _interned(tuple(sorted({(), *members})))


@lru_cache(maxsize=4096)
def _interned(members: tuple[Term, ...]) -> Terms:
    return Terms(members) if len(members) > 1 else CONSTANT


@lru_cache(maxsize=4096)
def sum_plan(parts: tuple[Terms, ...]) -> tuple[Terms, list[Any]]:
    """All the terms, and the rows among them of each part's terms after the constant."""
    whole = terms_of(term for part in parts for term in part.members)
    return whole, [
        slice(1, None) if part is whole else np.array([whole.position[term] for term in part.members[1:]], np.intp)
        for part in parts
    ]


class ProductPlan(NamedTuple):
    """The coefficients of a product are `weights @ (first[left] * second[right])`, sums of at most `longest` parts.

    With `cut_off` = (A, B), the pairs of terms that are left out add up to sum((A @ |first|) * (B @ |second|)) in size.
    """

    terms: Terms
    left: Ints
    right: Ints
    weights: Any
    longest: int
    cut_off: tuple[Floats, Floats] | None


@lru_cache(maxsize=1024)
def product_plan(first: Terms, second: Terms, space: Space) -> ProductPlan:
    from scipy import sparse

    these, those = degrees_of(first, space), degrees_of(second, space)
    levels = np.unique(these)
    partners = {level: np.flatnonzero(those <= space.degree - level) for level in levels.tolist()}
    left = np.repeat(np.arange(len(first)), [len(partners[level]) for level in these.tolist()])
    right = np.concatenate([partners[level] for level in these.tolist()])
    products = [
        term_product(first.members[i], second.members[j], space.angles)
        for i, j in zip(left.tolist(), right.tolist(), strict=True)
    ]
    terms = terms_of(term for product in products for term, _ in product)
    rows = [terms.position[term] for product in products for term, _ in product]
    values = [weight for product in products for _, weight in product]
    columns = np.repeat(np.arange(len(products)), [len(product) for product in products])
    weights = sparse.csr_array((values, (rows, columns)), shape=(len(terms), len(products)))
    cut_off = None
    if len(left) < len(first) * len(second):
        cut_off = (these == levels[:, None]) + 0.0, (those > space.degree - levels[:, None]) + 0.0
    return ProductPlan(terms, left, right, weights, int(np.diff(weights.indptr).max()), cut_off)


@lru_cache(maxsize=4096)
def degrees_of(terms: Terms, space: Space) -> Ints:
    return np.array([space.degree_of(term) for term in terms.members])


@lru_cache(maxsize=2**16)
def term_product(first: Term, second: Term, angles: frozenset[int]) -> list[tuple[Term, float]]:
    mine, theirs = dict(first), dict(second)
    found: list[tuple[Term, float]] = [((), 1.0)]
    for variable in sorted(mine.keys() | theirs.keys()):
        factors = factor_product(mine.get(variable, 0), theirs.get(variable, 0), variable in angles)
        found = [
            ((*term, (variable, index)) if index else term, weight * share)
            for term, weight in found
            for index, share in factors
        ]
    return found


def factor_product(first: int, second: int, is_angle: bool) -> list[tuple[int, float]]:
    """The product of two factors in one variable, as indices with their weights."""
    if not (first and second):
        return [(first + second, 1.0)]
    if not is_angle:
        return [(first + second, 0.5), (abs(first - second), 0.5)]

    def wave(frequency: int, is_sine: bool, weight: float) -> list[tuple[int, float]]:
        if is_sine:
            return [(2 * abs(frequency), weight if frequency > 0 else -weight)] if frequency else []
        return [(max(2 * abs(frequency) - 1, 0), weight)]

    (a, a_is_sine), (b, b_is_sine) = (((index + 1) // 2, index % 2 == 0) for index in (first, second))
    if a_is_sine == b_is_sine:
        return wave(a - b, False, 0.5) + wave(a + b, False, -0.5 if a_is_sine else 0.5)
    return wave(a + b, True, 0.5) + wave(a - b, True, 0.5 if a_is_sine else -0.5)
