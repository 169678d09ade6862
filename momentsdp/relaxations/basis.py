"""Polynomial bases whose members stay within [-1, 1] on the scaled box: Chebyshev, and cos and sin for angles.

A member is a tuple with one index per variable. For a real variable, k stands for T_k. For an angle, 0, 1,
2, 3, 4, ... stand for 1, cos a, sin a, cos 2a, sin 2a, ... That real basis gives moment matrices congruent to
the Hermitian Toeplitz ones, at half the size of their real embedding.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.chebyshev_terms import Terms, factor_product
from momentsdp.arrays import Floats, Ints
from momentsdp.conic.program import triangle_indices

Member = tuple[int, ...]


def basis_size(reals: int, angles: int, degree: int) -> int:
    return sum(2**k * math.comb(angles, k) * math.comb(degree + reals, reals + k) for k in range(angles + 1))


@lru_cache(maxsize=128)
def basis_for(angles: tuple[bool, ...], degree: int, weights: tuple[int, ...] | None = None) -> "Basis":
    return Basis(angles, degree, weights or (1,) * len(angles))


class Basis:
    """All members whose weighted degree is at most `degree`, the lower degrees first."""

    def __init__(self, angles: tuple[bool, ...], degree: int, weights: tuple[int, ...]) -> None:
        self.angles, self.degree, self._weights = angles, degree, weights
        found: list[tuple[int, Member]] = [(0, ())]
        for is_angle, weight in zip(angles, weights, strict=True):
            found = [
                (used + weight * ((index + 1) // 2 if is_angle else index), (*member, index))
                for used, member in found
                for index in range((degree - used) // weight * (1 + is_angle) + 1)
            ]
        found.sort(key=lambda entry: (entry[0], entry[1][::-1]))
        self.members = [member for _, member in found]
        self.degrees = np.array([used for used, _ in found])
        self.indices = np.array(self.members, int).reshape(len(found), len(angles))
        self.position = {member: position for position, member in enumerate(self.members)}
        self.multiples = cache(self._multiples_uncached)
        self.localiser = cache(self._localiser_uncached)

    def __reduce__(self) -> tuple[Any, ...]:
        return basis_for, (self.angles, self.degree, self._weights)

    def __len__(self) -> int:
        return len(self.members)

    def size_to(self, degree: int) -> int:
        return int(np.searchsorted(self.degrees, degree, "right"))

    def single(self, variable: int, index: int) -> int:
        """The position of a member that involves one variable."""
        return self.position[tuple(index if at == variable else 0 for at in range(len(self.angles)))]

    def evaluate(self, points: Sequence[Any] | Floats, shape: tuple[int, ...]) -> Floats:
        """Every member at points given by one array per variable, as (members, *shape)."""
        values = np.ones((len(self), *shape))
        for variable, (point, is_angle) in enumerate(zip(points, self.angles, strict=True)):
            table = _one_variable(point, is_angle, int(self.indices[:, variable].max()))
            for position in np.flatnonzero(self.indices[:, variable]):
                values[position] *= table[self.indices[position, variable]]
        return values

    def product(self, first: Member, second: Member) -> list[tuple[int, float]]:
        terms: list[tuple[Member, float]] = [(tuple(map(max, first, second)), 1.0)]
        for at, (a, b) in enumerate(zip(first, second, strict=True)):
            if a and b:
                factors = factor_product(a, b, self.angles[at])
                terms = [((*m[:at], index, *m[at + 1 :]), c * f) for m, c in terms for index, f in factors]
        return [(self.position[member], weight) for member, weight in terms]

    def _products(self, pairs: Sequence[tuple[int, int]]) -> sparse.csr_array:
        entries = [
            (row, column, weight)
            for row, (i, j) in enumerate(pairs)
            for column, weight in self.product(self.members[i], self.members[j])
        ]
        rows, columns, weights = zip(*entries, strict=True)
        return sparse.csr_array((weights, (rows, columns)), shape=(len(pairs), len(self)))

    def _times(self, member: int, degree: int) -> sparse.csr_array:
        return self._products([(member, other) for other in range(self.size_to(degree))])

    def _multiples_uncached(self, factor_degree: int, degree: int) -> sparse.csr_array:
        """Maps a polynomial's coefficients to its products with each member up to `degree`, flattened."""
        return _flattened([self._times(member, degree) for member in range(self.size_to(factor_degree))])

    def _localiser_uncached(self, factor_degree: int, order: int) -> sparse.csr_array:
        """Maps the coefficients of g to the triangle of g b_i b_j, for members up to `order`, flattened."""
        pairs = list(zip(*triangle_indices(self.size_to(order)), strict=True))
        gram = self._products(pairs)[:, : self.size_to(2 * order)]
        return _flattened([gram @ self._times(member, 2 * order) for member in range(self.size_to(factor_degree))])

    def localising_matrix(self, factor: Floats, order: int) -> sparse.csr_array:
        """The triangle of g b_i b_j as rows over the members, for one g."""
        degree = int(self.degrees[np.flatnonzero(factor)[-1]])
        flat = sparse.csr_array(factor[None, : self.size_to(degree)]) @ self.localiser(degree, order)
        return sparse.csr_array(flat.reshape((-1, len(self))))

    def polynomial(self, terms: dict[int, float]) -> Floats:
        coefficients = np.zeros(len(self))
        coefficients[list(terms)] = list(terms.values())
        return coefficients

    def range_polynomial(self, variable: int, has_lower: bool, has_upper: bool) -> Floats:
        """Non-negative on a scaled variable's range: 1 - z^2, or z or -z where it is a half-line."""
        if has_lower and has_upper:
            return self.polynomial({0: 0.5, self.single(variable, 2): -0.5})
        return self.polynomial({self.single(variable, 1): 1.0 if has_lower else -1.0})


@lru_cache(maxsize=4096)
def places_in(basis: Basis, terms: Terms) -> Ints:
    """The position of each term of a Chebyshev model; -1 for one of too high a degree."""
    variables = range(len(basis.angles))
    members = (tuple(factors.get(at, 0) for at in variables) for factors in map(dict, terms.members))
    return np.array([basis.position.get(member, -1) for member in members])


def _flattened(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    return sparse.vstack([sparse.coo_array(matrix).reshape((1, -1)) for matrix in matrices], format="csr")


def _one_variable(point: Any, is_angle: bool, highest: int) -> list[Any]:
    if is_angle:
        return [1.0, *((np.cos if index % 2 else np.sin)((index + 1) // 2 * point) for index in range(1, highest + 1))]
    table = [1.0, point]
    while len(table) <= highest:
        table.append(2 * point * table[-1] - table[-2])
    return table
