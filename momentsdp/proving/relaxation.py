"""The moment relaxation of the checker's own rows, so that its dual is a proof as it stands.

Each monomial is an unknown. Each row is a linear constraint, each clique has a moment matrix, and from order 2 on a row
inside a clique has a localising matrix. With no products of atoms, it is a linear program.
"""

import math
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from momentsdp.arrays import Floats
from momentsdp.backends.base import Limits
from momentsdp.backends.registry import solve_program
from momentsdp.checker.dual import ROWS_OF_AN_ATOM, Polynomial, Rows
from momentsdp.conic.program import ConicProgram, triangle_size, unpack_triangles
from momentsdp.lowering.sparse.chordal import graph_of, maximal_cliques
from momentsdp.resources import Clock

LARGEST_BLOCK, WIDEST_LOCALISED = 70, 6
# The cost of an atom with one end gives way by this share, so that the residual rises along it.
TILT = 1e-9
NEGLIGIBLE = 1e-12

Monomial = tuple[int, ...]
Terms = dict[Monomial, float]


class Condition(NamedTuple):
    """The product of some rows, which is `terms` times `size`; times one monomial, or each pair of a basis."""

    rows: list[int]
    terms: Terms
    size: float
    basis: list[Monomial]


class Solved(NamedTuple):
    """`prices` has, by row, how much the bound hangs on it."""

    dual: dict[str, Any]
    moments: Terms
    prices: dict[int, float]


def floats_of(polynomial: Polynomial) -> Terms:
    return {monomial: float(one.mid()) for monomial, one in polynomial.items()}


def _support(terms: Any) -> set[int]:
    return {atom for monomial in terms for atom in monomial}


class Relaxation:
    def __init__(self, rows: Rows, order: int, clock: Clock) -> None:
        self.rows, self.cost = rows, floats_of(rows.cost)
        stated = [one for number, row in enumerate(rows.rows) if row and (one := self._condition([number], row))]
        curved = {m for terms in (self.cost, *(one.terms for one in stated)) for m in terms if len(m) > 1}
        self.equalities = [one for one in stated if one.rows[0] in rows.equalities]
        self.inequalities = [one for one in stated if one.rows[0] not in rows.equalities]
        self.blocks: list[Condition] = []
        for one in stated:
            if len(atoms := _support(one.terms)) == 2 and any((atom, atom) in curved for atom in atoms):
                self._add_perspective(one, atoms & rows.two_valued, curved)
        for a, b in sorted(one for one in curved if len(one) == 2):
            for i, j in [(0, 1)] if a == b else product((0, 1), repeat=2):
                pair = [ROWS_OF_AN_ATOM * a + i, ROWS_OF_AN_ATOM * b + j]
                self.inequalities += filter(None, [self._condition(pair, rows.product(*(rows.rows[k] for k in pair)))])
        local = [one for one in stated if order > 1 and len(_support(one.terms)) <= WIDEST_LOCALISED]
        groups = [*map(list, curved), *(list(_support(one.terms)) for one in local)]
        if curved:
            cliques = maximal_cliques(graph_of(sorted(_support(groups)), groups), clock)
            for clique in (cliques[at].tolist() for at in range(len(cliques))):
                self._add_clique(clique, order, local)

    def _condition(self, numbers: list[int], row: Polynomial) -> Condition | None:
        terms = floats_of(row)
        size = max((abs(one) for monomial, one in terms.items() if monomial), default=0)
        if not (all(one.is_finite() for one in row.values()) and 0 < size < math.inf):
            return None
        reach = sum(abs(one) for monomial, one in terms.items() if monomial)
        if terms.get((), 0) > 1.001 * reach and all(self.rows.spans[atom][1] == 1 for atom in _support(terms)):
            return None
        return Condition(numbers, {monomial: one / size for monomial, one in terms.items()}, size, [()])

    def _add_perspective(self, row: Condition, switches: set[int], curved: set[Monomial]) -> None:
        """A row that ties a squared atom to a switch, times the switch's ends, tightens that square."""
        for end in (ROWS_OF_AN_ATOM * atom + side for atom in switches for side in (0, 1)):
            pair = [*row.rows, end]
            if found := self._condition(pair, self.rows.product(*(self.rows.rows[k] for k in pair))):
                self.inequalities.append(found)
                curved.update(monomial for monomial in found.terms if len(monomial) > 1)

    def _basis(self, clique: list[int], degree: int) -> list[Monomial]:
        every = (one for count in range(degree + 1) for one in combinations_with_replacement(clique, count))
        return list(dict.fromkeys(map(self.rows.monomial, every)))

    def _add_clique(self, clique: list[int], order: int, local: list[Condition]) -> None:
        if math.comb(len(clique) + order, order) > LARGEST_BLOCK:
            return
        self.blocks.append(Condition([], {(): 1.0}, 1.0, self._basis(clique, order)))
        for one in (one for one in local if _support(one.terms).issubset(clique)):
            room = 2 * order - max(map(len, one.terms))
            if one.rows[0] in self.rows.equalities:
                self.equalities += [one._replace(basis=[monomial]) for monomial in self._basis(clique, room)[1:]]
            elif room > 1:
                self.blocks.append(one._replace(basis=self._basis(clique, room // 2)))

    def _program(self, tilt: float) -> tuple[ConicProgram, list[Monomial]]:
        entries = [(one.terms, one.basis[0]) for one in self.equalities + self.inequalities]
        for one in self.blocks:
            entries += [(one.terms, a + b) for last, b in enumerate(one.basis) for a in one.basis[: last + 1]]
        columns: dict[Monomial, int] = {(): 0}
        places, values, starts = [], list[float](), [0]
        for terms, shift in [*entries, (self.cost, ())]:
            places += [columns.setdefault(self.rows.monomial(m + shift) if shift else m, len(columns)) for m in terms]
            values += terms.values()
            starts.append(len(values))
        whole = sparse.csr_array((values, places, starts), (len(entries) + 1, len(columns)))
        whole.sum_duplicates()
        cost = whole[[-1]].toarray().ravel()
        one_sided = [columns[atom,] for atom, span in self.rows.spans.items() if span[0] == 0 and (atom,) in columns]
        cost[one_sided] -= tilt * np.abs(cost[1:]).max(initial=0)
        data = cost[1:], 0.0, whole[:-1, 1:], whole[:-1, [0]].toarray().ravel()
        sizes = np.array([len(one.basis) for one in self.blocks], np.int64)
        return ConicProgram(*data, len(self.equalities), len(self.inequalities), sizes), list(columns)[1:]

    def solve(self, clock: Clock, tilt: float = TILT) -> Solved | None:
        program, monomials = self._program(tilt)
        if not monomials or not np.isfinite(program.cost).all():
            return None
        solution = solve_program(program, "auto", Limits(seconds=clock.remaining, prefer_vertex=True))
        if solution.claim == "unbounded" and tilt:  # an atom with one end costs nothing
            return self.solve(clock, 0.0)
        if solution.dual is None:
            return None
        is_ray = solution.claim == "infeasible"
        moments = {} if solution.x is None or is_ray else dict(zip(monomials, solution.x.tolist(), strict=True))
        dual, prices = self._evidence(program, solution.dual)
        return Solved(dual | ({"ray": True} if is_ray else {}), moments, prices)

    def _evidence(self, program: ConicProgram, dual: Floats) -> tuple[dict[str, Any], dict[int, float]]:
        multipliers, squares, prices = [], [], dict[int, float]()
        least, atom_rows = NEGLIGIBLE * np.abs(dual).max(initial=0), ROWS_OF_AN_ATOM * len(self.rows.horizon.atoms)
        for at, (one, price) in enumerate(zip(self.equalities + self.inequalities, dual.tolist(), strict=False)):
            is_an_end = len(one.rows) == 1 and one.rows[0] < atom_rows and one.rows[0] % ROWS_OF_AN_ATOM < 2
            if (abs(price) if at < program.equalities else price) > least and not is_an_end:  # the checker finds those
                multipliers.append([float(f"{price / one.size:.13g}"), one.rows, list(one.basis[0])])
                prices |= {one.rows[0]: abs(price) / one.size} if len(one.rows) == 1 else {}
        for one, start in zip(self.blocks, program.block_starts.tolist(), strict=False):
            size = len(one.basis)
            weights, vectors = np.linalg.eigh(unpack_triangles(dual[start : start + int(triangle_size(size))], size))
            factors = (vectors * np.sqrt(weights.clip(0) / one.size)).T[weights > least]
            if len(factors):
                rounded = [[float(f"{entry:.11g}") for entry in factor] for factor in factors.tolist()]
                squares.append([one.rows, list(map(list, one.basis)), rounded])
        return {"multipliers": multipliers, "squares": squares}, prices
