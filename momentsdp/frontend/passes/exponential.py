"""An exact step of x' = A x + b, where A and b are held. With z = (x, b) that is z' = L z, and z moves to exp(h L) z.

The monomials of z move by a linear equation too, so a running cost that is a polynomial is integrated in the same way.
A may depend on finite variables, with an exponential for each case, and on data, with one in floats for each stage.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import product

import numpy as np

from momentsdp.arithmetic.nodes import (
    ONE,
    STAGE,
    ZERO,
    Node,
    add,
    compare,
    exponential_entry,
    lookup,
    substitute,
    variable,
    walk,
    where,
)
from momentsdp.arithmetic.numbers import Numbers, Table
from momentsdp.errors import ModelError, quote
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.constants import nearest
from momentsdp.frontend.language.printer import spoken_name, to_text
from momentsdp.frontend.model.statement import FiniteSets
from momentsdp.frontend.passes.domains import member_node
from momentsdp.frontend.passes.draft import Draft
from momentsdp.frontend.passes.stage_values import by_stage

MOST_CASES, MOST_MONOMIALS, HIGHEST_DEGREE = 256, 120, 4
OTHERWISE = 'Use integrator = "stiff"'

Monomial = tuple[int, ...]
"""The places in z of its factors, ascending."""
Polynomial = dict[Monomial, Node]
Matrix = list[list[Node]]


def _sum(parts: Sequence[tuple[Monomial, Node]]) -> Polynomial:
    total: Polynomial = {}
    for monomial, factor in parts:
        total[tuple(sorted(monomial))] = total.get(tuple(sorted(monomial)), ZERO) + factor
    return total


def _polynomial(names: Sequence[str], root: Node) -> Polynomial | None:
    found: dict[Node, Polynomial] = {}
    for node in walk([root]):
        op, parts = node.op, [found.get(one, {}) for one in node.args]
        if node.names.isdisjoint(names):
            found[node] = {(): node}
        elif op == "input":
            found[node] = {(names.index(node.payload),): ONE}
        elif op in ("add", "neg"):
            found[node] = _sum([(m, -c if op == "neg" else c) for part in parts for m, c in part.items()])
        elif op == "mul" or (op == "power" and node.payload <= HIGHEST_DEGREE):
            found[node] = {(): ONE}
            for part in parts * (node.payload or 1):
                found[node] = _sum([(m + n, c * d) for m, c in found[node].items() for n, d in part.items()])
        elif op == "div" and parts[1].keys() == {()}:
            found[node] = {m: c / node.args[1] for m, c in parts[0].items()}
        elif op == "where" and parts[0].keys() == {()}:
            sides = parts[1:]
            found[node] = {m: where(node.args[0], *(one.get(m, ZERO) for one in sides)) for m in sides[0] | sides[1]}
        else:
            return None
        if len(found[node]) > MOST_MONOMIALS or max(map(len, found[node])) > HIGHEST_DEGREE:
            return None
    return found[root]


class Exponential:
    """Of the rates of a draft."""

    def __init__(self, draft: Draft) -> None:
        self.draft, states = draft, [one for one in draft.statement.states if one.name in draft.rates]
        self.names, size = [one.name for one in states], len(states)
        rows = linear_terms([one.next.expr for one in states], self.names)
        self.rates: list[list[tuple[int, Node]]] = []
        for at, (state, terms) in enumerate(zip(states, rows, strict=True)):
            if curved := next((one for one in terms if one is not ONE and one.op != "input"), None):
                raise ModelError(
                    f'{state.next.key}: integrator = "exact" is for rates that are affine in the states, and the term '
                    f"{quote(to_text(curved))} is not. {OTHERWISE}"
                )
            places = (
                (size + at, ONE) if one is ONE else (self.names.index(one.payload), c) for one, c in terms.items()
            )
            self.rates.append(list(places))
        self.z = [*map(variable, self.names), *(terms.get(ONE, ZERO) for terms in rows)]

    def states(self, length: Node) -> list[Node]:
        return self._moved([(at,) for at in range(len(self.names))], length, is_integral=False)

    def can_integrate(self, cost: Node) -> bool:
        terms = _polynomial(self.names, cost)
        return terms is not None and len(self._closure(list(terms))) <= MOST_MONOMIALS

    def integral(self, cost: Node, length: Node) -> Node | None:
        """None unless the cost is a small polynomial."""
        if not (self.can_integrate(cost) and (terms := _polynomial(self.names, cost))):
            return None
        integrals = self._moved(list(terms), length, is_integral=True)
        return add(*(factor * one for factor, one in zip(terms.values(), integrals, strict=True)))

    def _closure(self, monomials: list[Monomial]) -> dict[Monomial, Polynomial]:
        """The rates of these, and of all that those read."""
        rates: dict[Monomial, Polynomial] = {}
        waiting = monomials[::-1]
        while waiting and len(rates) <= max(MOST_MONOMIALS, len(self.z)):
            if (monomial := waiting.pop()) not in rates:
                moving = [(at, count) for at, count in Counter(monomial).items() if at < len(self.names)]
                terms = [
                    ((*monomial[: monomial.index(at)], place, *monomial[monomial.index(at) + 1 :]), count * factor)
                    for at, count in moving
                    for place, factor in self.rates[at]
                ]
                rates[monomial] = _sum(terms)
                waiting += rates[monomial]
        return rates

    def _moved(self, wanted: list[Monomial], length: Node, is_integral: bool) -> list[Node]:
        rates = self._closure(wanted)
        known, extra = list(rates), len(wanted) * is_integral
        rows = [*rates.values(), *[{one: ONE} for one in wanted][:extra]]
        matrix = [[length * row.get(one, ZERO) for one in known] + [ZERO] * extra for row in rows]
        places = list(range(len(known), len(rows))) if is_integral else list(map(known.index, wanted))
        values = [math.prod((self.z[at] for at in one), start=ONE) for one in known]
        return [add(*map(Node.__mul__, row, values)) for row in self._by_case(matrix, places)]

    def _by_case(self, matrix: Matrix, places: list[int]) -> Matrix:
        """These rows of its exponential."""
        stated = self.draft.statement
        read = sorted(frozenset().union(*(one.names for row in matrix for one in row)) - {"t", *stated.series})
        if not read or not _paths(matrix)[1].any():
            return self._rows(matrix, places)
        values = list(map(self._members, read))
        limits.require_within(
            "integrator", "the number of cases to exponentiate", math.prod(map(len, values)), MOST_CASES
        )
        chosen: Matrix = []
        for case in product(*values):
            given = dict(zip(read, case, strict=True))
            rows = self._rows([substitute(row, given) for row in matrix], places)
            test = math.prod((compare(variable(name), "==", value) for name, value in given.items()), start=ONE)
            chosen = [
                [new if new is old else where(test, new, old) for new, old in zip(*pair, strict=True)]
                for pair in zip(rows, chosen or rows, strict=True)
            ]
        return chosen

    def _members(self, name: str) -> list[Node]:
        own, stated = self.draft.lags.get(name, (name,))[0], self.draft.statement
        owner = next(one for one in (*stated.states, *stated.controls) if own in one.names)
        if not isinstance(domain := owner.domain, FiniteSets):
            raise ModelError(
                f'integrator: "exact" is for rates that are affine in the states once the finite variables are fixed, '
                f"but the continuous {spoken_name(name)} multiplies a state or sets the step. {OTHERWISE}"
            )
        floats = np.unique(np.concatenate(domain.sets)[:, owner.names.index(own)]).tolist()
        earlier = self.draft.histories[own] if own != name else ()
        return list(dict.fromkeys([*(member_node(domain, one) for one in floats), *earlier]))

    def _rows(self, matrix: Matrix, places: list[int]) -> Matrix:
        """An entry that no cycle feeds has a finite series, which keeps it rational."""
        reached, is_endless = _paths(matrix)
        floats = (
            self._by_stage(matrix) if is_endless.any() and any(one.names for row in matrix for one in row) else None
        )
        rows = []
        for place in places:
            total = term = [ONE if at == place else ZERO for at in range(len(matrix))]
            is_short = (reached[place] & ~is_endless[place]).tolist()
            for power in range(1, sum(is_short)):
                columns = zip(zip(*matrix, strict=True), is_short, strict=True)
                term = [
                    add(*map(Node.__mul__, term, column)) / power if is_kept else ZERO for column, is_kept in columns
                ]
                total = list(map(add, total, term))
            for at in np.flatnonzero(is_endless[place]).tolist():
                if floats is None:
                    total[at] = exponential_entry(matrix, place, at)
                else:
                    total[at] = lookup(Table(f"exp[{place}, {at}]", Numbers(floats[:, place, at].copy())), STAGE)
            rows.append(total)
        return rows

    def _by_stage(self, matrix: Matrix) -> np.ndarray:
        from scipy.linalg import expm

        stated = self.draft.statement
        limits.require_within(
            "integrator", "the size of its exponentials", stated.horizon * len(matrix) ** 2, limits.DATA_SIZE
        )
        entries = np.array([[by_stage(one, stated.series, stated.horizon) for one in row] for row in matrix])
        with np.errstate(all="ignore"):
            found = expm(np.nan_to_num(entries.transpose(2, 0, 1)))
        is_wrong = ~(np.isfinite(found).all(axis=(1, 2)) & np.isfinite(entries).all(axis=(0, 1)))
        if is_wrong.any():
            raise ModelError(f"integrator: the rates have no finite exponential at t = {is_wrong.argmax()}")
        return found


def _paths(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Which entries of its powers can be other than 0: of some power, and of powers without end."""
    links = np.array([[bool(one.names) or nearest(one) != 0 for one in row] for row in matrix]).reshape(
        len(matrix), len(matrix)
    )
    reached = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reached = reached @ reached
    on_cycles = (links @ reached).diagonal()
    return reached, reached[:, on_cycles] @ reached[on_cycles]
