"""Build the joint relaxation's program.

Subdomain i has the moments y_i of a measure on its box, with the mass y_i0. With Chebyshev models p +- e of the cost c,
of each constraint g, and of v(next state) for each linking polynomial v of the node that it leads to:

    minimise  sum_i  max(L_i(p_c) - e_c y_i0,  (least c) y_i0)
    with      | sum_(i from n) L_i(v)  -  sum_(i into n) L_i(p_v) |  <=  sum_(i into n) e_v y_i0    for each n and v,
              the moment matrix of y_i, and its localising matrices for the box and for p_g + e_g, semidefinite.

Here L_i is the mean under y_i. An error that is only rounding stays out of the program; the certificate pays for it.

Noises add the rows of innovations.py. Without an end and with the discount d, what leaves a node of the second stage is
1 - d times what the first stage brings, and d times what the second brings back. The average is the limit d = 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import ONE
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Flags, Floats, Ints, group_by, independent_columns
from momentsdp.conic.program import ConicProgram, triangle_indices
from momentsdp.frontend.language.constants import nearest
from momentsdp.lowering.assembly import Assembly, Cone, Rows
from momentsdp.lowering.basis import Basis
from momentsdp.lowering.joint.expansion import Expansion, link_values
from momentsdp.lowering.joint.innovations import Innovations, known_before
from momentsdp.lowering.joint.layout import Family, Layout
from momentsdp.lowering.tabulation import Polynomials
from momentsdp.problem.merging import label_groups
from momentsdp.problem.problem import Problem
from momentsdp.resources import Clock

# Subdomains are lowered about this many coefficients at a time, to keep the work in the cache and the clock in sight.
CHUNK_ENTRIES = 400_000
# A link known to within this is an equation. With a slack as small, a solver would only lose digits.
EXACT_LINK = 1e-9
# One with a larger error than this says nothing, and would only strain the solver.
USELESS_LINK = 1e9
# In usual costs of a stage: past the first remainder a cost gets a floor, and past the second it is only that floor.
SMALL_REMAINDER, USELESS_REMAINDER = 1e-2, 1e3


class Multiples(NamedTuple):
    """On each subdomain, the rows from `first` on hold a polynomial times the `members` of its basis.

    In a block, that is times each pair of them. The first member is 1.
    """

    subdomains: Ints
    first: Ints
    members: Ints
    is_block: bool


@dataclass(frozen=True, eq=False)
class Lowered:
    """The program, and what its certificate needs.

    Each subdomain's first variable is its mass. `baseline[t]` is the part of each cost at stage t that went into the
    constant, and `least[subdomain]` is what ranges alone say of the cost. `link_rows[node, v]` is a row, or -1.
    `row_errors[row, subdomain]` and `cost_errors[subdomain]` bound how far the true functions are from the
    coefficients. The multipliers of the rows `capped` must be at most `caps` in size. `main_rows[subdomain]` starts its
    whole moment matrix, or is -1. `largest_remainder` is the largest error of a link that the program states, or 0.
    With the multipliers `curving`, each control with a range and each normal noise adds its square to the residual.
    """

    program: ConicProgram
    first: Ints
    baseline: Floats
    least: Floats
    link_rows: Ints
    main_rows: Ints
    capped: Ints
    caps: Floats
    row_errors: sparse.csr_array
    cost_errors: Floats
    largest_remainder: float
    multiples: list[Multiples]
    curving: Floats


class _Builder:
    def __init__(self, layout: Layout, clock: Clock) -> None:
        self.layout, self.clock, self.assembly = layout, clock, Assembly()
        count = len(layout.subdomain_stages)
        self.first = np.zeros(count, np.int32)
        for family in layout.families:
            self.first[family.subdomains] = self.assembly.variables(
                len(family.subdomains), len(layout.basis_of(family))
            )
        self.cost, self.cost_errors, self.least = np.zeros(self.assembly.variable_count), *np.zeros((2, count))
        self.errors: list[tuple[Rows, Ints, Any]] = []
        self.link_errors: list[tuple[Ints, Ints, Floats]] = []
        self.floors: list[tuple[Rows, Ints, Floats]] = []
        self.usual_cost = _usual_cost(layout.problem)
        self.main_blocks: list[tuple[Ints, Rows]] = []
        self.multiples: list[tuple[Ints, Rows, Ints]] = []
        self.linked = ~(~layout.node_scaling.free.T @ (layout.links.indices.T > 0))
        self.link_rows = np.full(self.linked.shape, -1, np.int32)
        self.link_stages = layout.graph.node_stages[np.nonzero(self.linked)[0]]
        self.link_rows[self.linked] = self.assembly.rows(Cone.ZERO, self.link_stages).numbers
        self.innovations = [Innovations(layout, *one, self.assembly) for one in known_before(layout.problem)]
        self.link_stages = np.concatenate([self.link_stages, *(one.stages for one in self.innovations)])
        self.curving = [(Rows(Cone.ZERO, one.variance_rows), -1.0) for one in self.innovations]

    def add_slacks(self) -> list[Rows]:
        """Each inexact link gets s times its largest error, with |s| at most the masses weighted by their errors.

        Returns the rows that the certificate has no use for: those bounds, and the links about which nothing is known.
        """
        assembly = self.assembly
        rows, subdomains, errors = map(np.concatenate, zip(*self.link_errors, strict=True))
        largest = np.zeros(len(self.link_stages))
        np.maximum.at(largest, rows, errors)
        known = largest < USELESS_LINK
        self.errors.append((Rows(Cone.ZERO, rows), subdomains, np.where(known[rows], errors, 0)))
        loose = np.flatnonzero(largest > EXACT_LINK)
        slacks = assembly.variables(len(loose), 1)
        assembly.add(Rows(Cone.ZERO, loose), slacks, np.where(known[loose], largest[loose], 1))
        slacks, loose = slacks[known[loose]], loose[known[loose]]
        self.largest_remainder = float(largest[loose].max(initial=0))
        place = np.full(len(largest), -1)
        place[loose] = np.arange(len(loose))
        counted = (place[rows] >= 0) & (errors > EXACT_LINK * np.where(known, largest, 0)[rows])
        rows, subdomains, errors = rows[counted], subdomains[counted], errors[counted]
        unused = [Rows(Cone.ZERO, np.flatnonzero(~known))]
        for sign in (1.0, -1.0):
            unused.append(bounds := assembly.rows(Cone.NONNEGATIVE, self.link_stages[loose]))
            assembly.add(bounds, slacks, sign)
            assembly.add(bounds[place[rows]], self.first[subdomains], errors / largest[rows])
        return unused

    def finish(self, start: int, maximize: bool) -> Lowered:
        layout, assembly = self.layout, self.assembly
        initial = link_values(layout, np.array([start]), layout.problem.initial[layout.moving, None])[:, 0]
        assembly.add_offsets(Rows(Cone.ZERO, self.link_rows[start, self.linked[start]]), -initial[self.linked[start]])
        unused, stated = self.add_slacks(), layout.problem.stated
        if stated.is_endless and stated.discount is ONE:
            unused.append(mass := assembly.rows(Cone.ZERO, np.ones(1, int)))
            assembly.add(mass, self.first[layout.subdomain_stages == 1], 1.0)
            assembly.add_offsets(mass, -1.0)
        cost = np.append(self.cost, np.zeros(assembly.variable_count - len(self.cost)))
        for _, excesses, units in self.floors:
            cost[excesses] = units
        if np.isinf(self.cost_errors).any():  # some cost has no lower bound, so neither has the program
            cost = np.append(cost, -1.0)
            assembly.add(assembly.rows(Cone.NONNEGATIVE, np.zeros(1, int)), assembly.variables(1, 1), 1.0)
        # Each stage has mass 1, so a cost common to its subdomains is a constant that need not strain the solver.
        baseline = np.minimum.reduceat(cost[self.first], layout.graph.subdomain_starts[:-1])
        cost[self.first] -= baseline[layout.subdomain_stages]
        self.clock.check()
        program = assembly.finish(cost, float(baseline.sum()), maximize)
        main_rows = np.full(len(self.first), -1)
        for subdomains, rows in self.main_blocks:
            main_rows[subdomains] = assembly.locate(rows)
        link_rows = np.where(self.linked, assembly.locate(Rows(Cone.ZERO, self.link_rows)), -1)
        limited = [(rows, np.zeros(len(rows.numbers))) for rows in unused] + [(one[0], one[2]) for one in self.floors]
        curving = np.zeros(len(program.offset) * stated.needs_policy)
        for rows, sign in self.curving if stated.needs_policy else ():
            curving[assembly.locate(rows)] = sign
        return Lowered(
            program,
            self.first,
            baseline,
            self.least,
            link_rows,
            main_rows,
            capped=np.concatenate([assembly.locate(rows) for rows, _ in limited]),
            caps=np.concatenate([cap for _, cap in limited]),
            row_errors=assembly.matrix_of(self.errors, len(self.first)),
            cost_errors=self.cost_errors,
            curving=curving,
            largest_remainder=self.largest_remainder,
            multiples=[
                Multiples(owners, assembly.locate(rows), members, rows.cone != Cone.ZERO)
                for owners, rows, members in self.multiples
            ],
        )


def _usual_cost(problem: Problem) -> float:
    """The size of the costs near the start. It only chooses between valid ways to state a cost."""
    values = problem.values(0, np.append(problem.initial, problem.typical[problem.state_count :]))
    sizes = np.abs([evaluate(one.expr, values) for one in (problem.stage_cost, problem.terminal_cost)])
    return float(sizes.max(where=np.isfinite(sizes), initial=0))


def lower(layout: Layout, start: int, maximize: bool, clock: Clock) -> Lowered:
    """`start` is the node of the initial state."""
    builder = _Builder(layout, clock)
    for family in layout.families:
        step = max(1, CHUNK_ENTRIES // (len(layout.basis_of(family)) * len(layout.links)))
        for alike in group_by(label_groups(layout.subdomain_scaling.bounded[:, family.subdomains])[1]):
            for offset in range(0, len(alike), step):
                clock.check()
                with np.errstate(all="ignore"):
                    _Chunk(builder, family, family.subdomains[alike[offset : offset + step]]).lower()
    return builder.finish(start, maximize)


class _Chunk:
    """Subdomains of one family that have the same variables bounded."""

    def __init__(self, builder: _Builder, family: Family, subdomains: Ints) -> None:
        self.builder, self.family, self.subdomains = builder, family, subdomains
        self.layout = layout = builder.layout
        self.basis, self.assembly = layout.basis_of(family), builder.assembly
        self.stages, self.first = layout.subdomain_stages[subdomains], builder.first[subdomains]
        self.expansion = Expansion(layout, family, subdomains, builder.clock)
        self.equalities: list[Polynomials] = []
        self.kept_rows: dict[int, tuple[Flags, Ints]] = {}

    def lower(self) -> None:
        expansion, graph = self.expansion, self.layout.graph.subdomains
        self.add_cost()
        self.link(graph.source[self.subdomains], expansion.links(following=False), 1.0)
        if not self.family.terminal:
            self.link(graph.target[self.subdomains], self.weighted(expansion.links(following=True)), -1.0)
            for innovations in self.builder.innovations:
                for rows, terms in innovations.terms(expansion):
                    self.add_to(rows, terms, 1.0)
        if len(self.basis) == 1:  # the graph has already checked the constraints at this point
            self.assembly.add(self.assembly.rows(Cone.NONNEGATIVE, self.stages), self.first, 1.0)
            return
        self.equalities, inequalities = expansion.constraints()
        for equality in self.equalities:
            self.require_zero(equality)
        for at, inequality in enumerate((*(ranges := list(self.ranges())), *inequalities)):
            self.builder.clock.check()
            made = len(self.builder.multiples)
            self.require_nonnegative(inequality)
            scalars = (rows for _, rows, members in self.builder.multiples[made:] if len(members) == 1)
            self.builder.curving += [(rows, 1.0) for rows in scalars if 0 < at < len(ranges)]

    def weighted(self, images: Iterator[Polynomials]) -> Iterator[Polynomials]:
        stated = self.layout.problem.stated
        if not stated.is_endless:
            return images
        weights = np.where(self.stages == 0, nearest(1 - stated.discount), nearest(stated.discount))
        blur = 2 * EPSILON * (stated.discount is not ONE)
        return (
            Polynomials(
                terms * weights[:, None],
                np.where(weights > 0, error + blur * np.abs(terms).sum(axis=1), 0) * weights,
                growth,
            )
            for terms, error, growth in images
        )

    def add_cost(self) -> None:
        builder, usual = self.builder, self.builder.usual_cost
        cost, least, remainder = self.expansion.cost()
        builder.least[self.subdomains] = least = np.broadcast_to(least, len(self.subdomains))
        useless = np.isfinite(least) & (remainder > USELESS_REMAINDER * (usual + np.abs(least))) & (usual > 0)
        cost.coefficients[useless], cost.error[useless] = 0, 0
        cost.coefficients[useless, 0] = least[useless]
        builder.cost[self.first[:, None] + np.arange(len(self.basis))] = cost.coefficients
        builder.cost_errors[self.subdomains] = cost.error
        spread = np.abs(cost.coefficients[:, 1:]).sum(axis=1)
        dips = (cost.coefficients[:, 0] - spread < least) & (spread > 0) & (remainder > SMALL_REMAINDER * usual)
        if self.expansion.is_bounded and dips.any():
            self.add_floor(np.flatnonzero(dips), cost.coefficients[dips], least[dips], spread[dips])

    def add_floor(self, members: Ints, costs: Floats, least: Floats, units: Floats) -> None:
        """Where p - e dips below the least that the cost can be, a new variable w >= 0 pays the difference."""
        assembly = self.assembly
        costs[:, 0] -= least
        excesses = assembly.variables(len(members), 1)
        assembly.add(assembly.rows(Cone.NONNEGATIVE, self.stages[members]), excesses, 1.0)
        rows = assembly.rows(Cone.NONNEGATIVE, self.stages[members])
        assembly.add(rows, excesses, 1.0)
        assembly.add(rows[:, None], self.first[members, None] + np.arange(len(self.basis)), costs / units[:, None])
        self.builder.errors.append((rows, self.subdomains[members], 2 * EPSILON * np.abs(costs).sum(axis=1) / units))
        self.builder.floors.append((rows, excesses, units))

    def link(self, nodes: Ints, images: Iterator[Polynomials], sign: float) -> None:
        for rows, image in zip(self.builder.link_rows[nodes].T, images, strict=True):
            self.add_to(rows, image, sign)

    def add_to(self, rows: Ints, terms: Polynomials, sign: float) -> None:
        coefficients, errors, _ = terms
        # A state that has blown up must not put its size in the program: some solvers refuse such a file.
        errors = np.where(np.abs(coefficients).max(axis=1) < USELESS_LINK**2, errors, np.inf)
        subdomain, member = np.nonzero((coefficients != 0) & ((rows >= 0) & (errors < USELESS_LINK))[:, None])
        self.assembly.add(
            Rows(Cone.ZERO, rows[subdomain]), self.first[subdomain] + member, sign * coefficients[subdomain, member]
        )
        self.builder.link_errors.append((rows[rows >= 0], self.subdomains[rows >= 0], errors[rows >= 0]))

    def ranges(self) -> Iterator[Polynomials]:
        """The polynomial 1, whose localising matrix is the moment matrix, and each variable's range."""
        scaling, exact = self.layout.subdomain_scaling, np.zeros(len(self.subdomains))
        yield Polynomials(np.broadcast_to(self.basis.polynomial({0: 1.0}), (len(exact), len(self.basis))), exact, 0)
        for variable, at in enumerate(() if self.layout.is_textbook else self.family.free):
            sides = scaling.has_lower[at, self.subdomains] + 2 * scaling.has_upper[at, self.subdomains]
            if sides.any():
                options = [
                    self.basis.range_polynomial(variable, *pair)
                    for pair in ((True, False), (False, True), (True, True))
                ]
                yield Polynomials(np.array([0 * options[0], *options])[sides], exact, 0)

    def degrees_of(self, polynomials: Polynomials) -> Ints:
        """-1 for the zero polynomial. An error that grows counts too, or its multiples would outgrow the moments."""
        degrees = np.where(polynomials.coefficients != 0, self.basis.degrees, -1).max(axis=1)
        return np.where(degrees < 0, -1, np.maximum(degrees, polynomials.growth))

    def place(
        self, rows: Rows, members: Ints, flat: sparse.sparray, renumber: Ints | None, error: Floats, height: int
    ) -> None:
        """`flat` has one row per subdomain, holding its (rows, basis) matrix flattened."""
        entries = sparse.coo_array(flat)
        row, member = np.divmod(entries.col, len(self.basis))
        row = row if renumber is None else renumber[row]
        kept = row >= 0
        owner = entries.row[kept]
        self.assembly.add(rows[owner] + row[kept], self.first[members[owner]] + member[kept], entries.data[kept])
        if error[members].any():
            self.builder.errors.append(
                (rows[:, None] + np.arange(height), self.subdomains[members, None], error[members, None])
            )

    def by_degree(self, polynomials: Polynomials) -> Iterator[tuple[int, Ints, sparse.csr_array]]:
        degrees, coefficients = self.degrees_of(polynomials), polynomials.coefficients
        for members in group_by(degrees):
            if (degree := int(degrees[members[0]])) >= 0:
                yield degree, members, sparse.csr_array(coefficients[members, : self.basis.size_to(degree)])

    def require_zero(self, polynomials: Polynomials) -> None:
        error = polynomials.error
        for degree, members, factors in self.by_degree(polynomials):
            height = self.basis.size_to(self.basis.degree - degree)
            rows = self.assembly.rows(Cone.ZERO, self.stages[members], height)
            self.builder.multiples.append((self.subdomains[members], rows, np.arange(height)))
            self.place(
                rows, members, factors @ self.basis.multiples(degree, self.basis.degree - degree), None, error, height
            )

    def require_nonnegative(self, polynomials: Polynomials) -> None:
        error = polynomials.error
        for degree, members, factors in self.by_degree(polynomials):
            order = (self.basis.degree - degree) // 2
            patterns, labels = self.independent_rows(order)
            for alike in group_by(labels[members]):
                kept = patterns[labels[members[alike[0]]]]
                in_triangle = np.logical_and(*(kept[index] for index in triangle_indices(len(kept))))
                renumber = np.where(in_triangle, np.cumsum(in_triangle) - 1, -1)
                rows = self.assembly.blocks(self.stages[members[alike]], int(kept.sum()))
                self.builder.multiples.append((self.subdomains[members[alike]], rows, np.flatnonzero(kept)))
                flat = factors[alike] @ self.basis.localiser(degree, order)
                self.place(rows, members[alike], flat, renumber, error, int(in_triangle.sum()))
                if degree == 0 and kept.all():
                    self.builder.main_blocks.append((self.subdomains[members[alike]], rows))

    def independent_rows(self, order: int) -> tuple[Flags, Ints]:
        """Which rows of a matrix of this order to keep: some patterns, and each subdomain's choice among them.

        An equality h = 0 puts the multiples of h in the kernel of every such matrix. Dropping one row and
        column for each leaves an equivalent constraint that has an interior.
        """
        if order not in self.kept_rows:
            size = self.basis.size_to(order)
            visible = [h.coefficients[:, :size] * (self.degrees_of(h) <= order)[:, None] for h in self.equalities]
            first, labels = label_groups(np.hstack([np.zeros((len(self.subdomains), 0)), *visible]).T.round(12))
            kept = np.array(
                [_outside_kernel(self.basis, [h[subdomain] for h in visible], order) for subdomain in first]
            )
            patterns, pattern_labels = label_groups(kept.T)
            self.kept_rows[order] = kept[patterns], pattern_labels[labels]
        return self.kept_rows[order]


def _outside_kernel(basis: Basis, equalities: list[Floats], order: int) -> Flags:
    kept = np.ones(basis.size_to(order), bool)
    kernel = []
    for h in filter(np.any, equalities):
        degree = int(basis.degrees[np.flatnonzero(h)[-1]])
        products = h[: basis.size_to(degree)] @ basis.multiples(degree, order - degree)
        kernel.append(products.reshape(-1, len(basis))[:, 1 : len(kept)])
    if kernel:
        kept[1 + independent_columns(np.vstack(kernel) * basis.degrees[1 : len(kept)], 1e-9)] = False
    return kept
