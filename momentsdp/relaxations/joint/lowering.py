"""Build the joint relaxation's program.

Coefficients come from evaluating the user's expressions at a basis's sample points, for all pieces of a
family at once, and interpolating. So nothing is expanded, and `where` and tables need no special case.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.floats import evaluate, magnitude
from momentsdp.arrays import Flags, Floats, Ints, group_by, independent_columns
from momentsdp.conic.program import ConicProgram, triangle_indices
from momentsdp.model.statement import Formula
from momentsdp.model.undefined import point_of, undefined_error
from momentsdp.relaxations.assembly import Assembly, Cone, Rows
from momentsdp.relaxations.base import EPSILON
from momentsdp.relaxations.basis import Basis
from momentsdp.relaxations.joint.layout import Family, Layout, next_degrees
from momentsdp.resources import Clock
from momentsdp.stages.merging import label_groups

CHUNK_ENTRIES = 4_000_000
# A constraint that is known this poorly on its piece is left out, which is always valid.
NOISIEST_CONSTRAINT = 1e-5


@dataclass(frozen=True, eq=False)
class Lowered:
    """The program, and what its certificate needs.

    Each piece's first variable is its mass. `baseline[t]` is the part of each cost at stage t that went into
    the constant. `link_rows[node, v]` is a row, or -1. `row_errors[row, piece]` and `cost_errors[piece]` bound
    the rounding in the coefficients. `main_rows[piece]` starts its whole moment matrix, or is -1.
    """

    program: ConicProgram
    first: Ints
    baseline: Floats
    link_rows: Ints
    main_rows: Ints
    row_errors: sparse.csr_array
    cost_errors: Floats


class _Builder:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.assembly = layout, Assembly()
        count = len(layout.piece_stages)
        self.first = np.zeros(count, np.int32)
        for family in layout.families:
            self.first[family.pieces] = self.assembly.variables(len(family.pieces), len(layout.basis_of(family)))
        self.cost, self.cost_errors = np.zeros(self.assembly.variable_count), np.zeros(count)
        self.errors: list[tuple[Rows, Ints, Any]] = []
        self.main_blocks: list[tuple[Ints, Rows]] = []
        self.linked = ~(~layout.node_scaling.free.T @ (layout.links.indices.T > 0))
        self.link_rows = np.full(self.linked.shape, -1, np.int32)
        stages = layout.graph.node_stages[np.nonzero(self.linked)[0]]
        self.link_rows[self.linked] = self.assembly.rows(Cone.ZERO, stages).numbers

    def finish(self, start: int, maximize: bool) -> Lowered:
        layout, assembly = self.layout, self.assembly
        initial = link_values(layout, np.array([start]), layout.problem.initial[layout.moving, None])[:, 0]
        assembly.add_offsets(Rows(Cone.ZERO, self.link_rows[start, self.linked[start]]), -initial[self.linked[start]])
        # Each stage has mass 1, so a cost common to its pieces is a constant that need not strain the solver.
        baseline = np.minimum.reduceat(self.cost[self.first], layout.graph.piece_starts[:-1])
        self.cost[self.first] -= baseline[layout.piece_stages]
        program = assembly.finish(self.cost, float(baseline.sum()), maximize)
        main_rows = np.full(len(self.first), -1)
        for pieces, rows in self.main_blocks:
            main_rows[pieces] = assembly.locate(rows)
        link_rows = np.where(self.linked, assembly.locate(Rows(Cone.ZERO, self.link_rows)), -1)
        row_errors = assembly.matrix_of(self.errors, len(self.first))
        return Lowered(program, self.first, baseline, link_rows, main_rows, row_errors, self.cost_errors)


def lower(layout: Layout, start: int, maximize: bool, clock: Clock) -> Lowered:
    """`start` is the node of the initial state."""
    builder = _Builder(layout)
    for family in layout.families:
        basis = layout.basis_of(family)
        step = max(1, CHUNK_ENTRIES // (len(basis) * len(layout.links)))
        for offset in range(0, len(family.pieces), step):
            clock.check()
            _Chunk(builder, family, basis, family.pieces[offset : offset + step]).lower()
    return builder.finish(start, maximize)


def link_values(layout: Layout, nodes: Ints, states: Any) -> Floats:
    """The linking polynomials of these nodes at continuous states whose first axis runs with the nodes."""
    scaling, shape = layout.node_scaling, np.broadcast_shapes(nodes.shape, *map(np.shape, states))
    scaled = [(state - scaling.centre[at][nodes]) / scaling.radius[at][nodes] for at, state in enumerate(states)]
    return layout.links.evaluate(scaled, shape)


class _Chunk:
    def __init__(self, builder: _Builder, family: Family, basis: Basis, pieces: Ints) -> None:
        self.builder, self.family, self.basis, self.pieces = builder, family, basis, pieces
        self.layout = layout = builder.layout
        self.problem, self.assembly = layout.problem, builder.assembly
        self.stages, self.first = layout.piece_stages[pieces], builder.first[pieces]
        self.shape = len(pieces), len(basis)
        scaling = layout.piece_scaling
        self.columns = list(layout.graph.pieces.lower[:, pieces, None])
        for at, column in enumerate(layout.continuous):
            self.columns[column] = scaling.centre[at, pieces, None]
        for at, samples in zip(family.free, basis.samples, strict=True):
            self.columns[layout.continuous[at]] = (
                scaling.centre[at, pieces, None] + scaling.radius[at, pieces, None] * samples
            )
        self.values = self.problem.values(self.stages[:, None], self.columns)
        self.bounded = scaling.bounded[:, pieces].all(axis=0)

    def sample(self, formula: Formula) -> tuple[Floats, Floats]:
        """Values at the samples, and the size of their terms on each piece."""
        values = np.broadcast_to(evaluate(formula.expr, self.values), self.shape)
        if not np.isfinite(values).all():
            raise undefined_error(formula, point_of(self.values, self.problem.stated.tables, ~np.isfinite(values)))
        return values, np.broadcast_to(magnitude(formula.expr, self.values), self.shape).max(axis=1)

    def lower(self) -> None:
        layout, graph = self.layout, self.layout.graph.pieces
        cost_formula, constraints = self.problem.cost_and_constraints(self.family.terminal)
        cost, self.builder.cost_errors[self.pieces] = self.basis.coefficients(*self.sample(cost_formula))
        self.builder.cost[self.first[:, None] + np.arange(len(self.basis))] = cost
        here = [np.broadcast_to(self.columns[column], self.shape) for column in layout.moving]
        self.link(graph.source[self.pieces], [(state, np.abs(state).max(axis=1)) for state in here], 1.0)
        following = [] if self.family.terminal else [self.sample(self.problem.states[at].next) for at in layout.moving]
        if not self.family.terminal:
            self.link(graph.target[self.pieces], following, -1.0)
        if len(self.basis) == 1:  # the graph has already checked the constraints at this point
            self.assembly.add(self.assembly.rows(Cone.NONNEGATIVE, self.stages), self.first, 1.0)
            return
        self.equalities = [self.normalised(*self.sample(one)) for one in constraints if one.equality]
        self.kept_rows: dict[int, tuple[Flags, Ints]] = {}
        for coefficients, error in self.equalities:
            self.require_zero(coefficients, error)
        for coefficients, error in (*self.ranges(), *self.staying_inside(following)):
            self.require_nonnegative(coefficients, error)
        for constraint in constraints:
            if not constraint.equality:
                self.require_nonnegative(*self.without_idle(*self.normalised(*self.sample(constraint))))

    def link(self, nodes: Ints, states: list[tuple[Floats, Floats]], sign: float) -> None:
        layout = self.layout
        values = link_values(layout, nodes[:, None], [state for state, _ in states])
        values = np.broadcast_to(values, (len(values), *self.shape))
        blur = np.array([size / layout.node_scaling.radius[at, nodes] for at, (_, size) in enumerate(states)])
        # T_k moves by up to k^2 times as much as its argument.
        sensitivity = 1 + layout.links.indices**2 @ blur.reshape(len(states), len(nodes))
        coefficients, errors = self.basis.coefficients(values, np.maximum(np.abs(values).max(axis=2), 1) * sensitivity)
        coefficients[0], errors[0] = self.basis.polynomial({0: 1.0}), EPSILON
        rows = self.builder.link_rows[nodes].T
        link, piece, member = np.nonzero((coefficients != 0) & (rows >= 0)[..., None])
        self.assembly.add(
            Rows(Cone.ZERO, rows[link, piece]), self.first[piece] + member, sign * coefficients[link, piece, member]
        )
        link, piece = np.nonzero(rows >= 0)
        self.builder.errors.append((Rows(Cone.ZERO, rows[link, piece]), self.pieces[piece], errors[link, piece]))

    def normalised(self, values: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """A constraint with its largest coefficient 1; all zero where it is constant or drowned in rounding."""
        coefficients, error = self.basis.coefficients(values, sizes)
        useful = np.abs(coefficients[:, 1:]).max(axis=1) * NOISIEST_CONSTRAINT > error
        factor = useful / np.where(useful, np.abs(coefficients).max(axis=1), 1)
        return coefficients * factor[:, None], error * factor

    def without_idle(self, coefficients: Floats, error: Floats) -> tuple[Floats, Floats]:
        """An inequality that holds on all of a piece's box adds nothing there."""
        idle = self.bounded & (coefficients[:, 0] + 1e-9 >= np.abs(coefficients[:, 1:]).sum(axis=1))
        return coefficients * ~idle[:, None], error

    def ranges(self) -> Iterator[tuple[Floats, Floats]]:
        """The polynomial 1, whose localising matrix is the moment matrix, and each variable's range."""
        scaling, exact = self.layout.piece_scaling, np.zeros(len(self.pieces))
        yield np.broadcast_to(self.basis.polynomial({0: 1.0}), self.shape), exact
        for variable, at in enumerate(self.family.free):
            sides = scaling.has_lower[at, self.pieces] + 2 * scaling.has_upper[at, self.pieces]
            if sides.any():
                options = [
                    self.basis.range_polynomial(variable, *pair)
                    for pair in ((True, False), (False, True), (True, True))
                ]
                yield np.array([0 * options[0], *options])[sides], exact

    def staying_inside(self, following: list[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, Floats]]:
        layout, pieces = self.layout, self.layout.graph.pieces
        degrees = next_degrees(self.problem)
        for column, (values, sizes) in zip(layout.moving, following, strict=False):
            for side, (sign, ends) in enumerate(((1, layout.node_lower), (-1, layout.node_upper))):
                needed = pieces.overshoots[side, column, self.pieces]
                if needed.any() and degrees[column] <= self.basis.degree:
                    end = np.where(needed, ends[column, pieces.target[self.pieces]], 0)
                    margin = sign * (values - end[:, None]) * needed[:, None]
                    yield self.without_idle(*self.normalised(margin, sizes + np.abs(end)))

    def degrees_of(self, coefficients: Floats) -> Ints:
        """-1 for the zero polynomial."""
        return np.where(coefficients != 0, self.basis.degrees, -1).max(axis=1)

    def place(
        self, rows: Rows, members: Ints, flat: sparse.sparray, renumber: Ints | None, error: Floats, height: int
    ) -> None:
        """`flat` has one row per piece, holding its (rows, basis) matrix flattened."""
        entries = sparse.coo_array(flat)
        row, member = np.divmod(entries.col, len(self.basis))
        row = row if renumber is None else renumber[row]
        kept = row >= 0
        owner = entries.row[kept]
        self.assembly.add(rows[owner] + row[kept], self.first[members[owner]] + member[kept], entries.data[kept])
        if error[members].any():
            self.builder.errors.append(
                (rows[:, None] + np.arange(height), self.pieces[members, None], error[members, None])
            )

    def by_degree(self, coefficients: Floats) -> Iterator[tuple[int, Ints, sparse.csr_array]]:
        degrees = self.degrees_of(coefficients)
        for members in group_by(degrees):
            if (degree := int(degrees[members[0]])) >= 0:
                yield degree, members, sparse.csr_array(coefficients[members, : self.basis.size_to(degree)])

    def require_zero(self, coefficients: Floats, error: Floats) -> None:
        for degree, members, factors in self.by_degree(coefficients):
            height = self.basis.size_to(self.basis.degree - degree)
            rows = self.assembly.rows(Cone.ZERO, self.stages[members], height)
            self.place(
                rows, members, factors @ self.basis.multiples(degree, self.basis.degree - degree), None, error, height
            )

    def require_nonnegative(self, coefficients: Floats, error: Floats) -> None:
        for degree, members, factors in self.by_degree(coefficients):
            order = (self.basis.degree - degree) // 2
            patterns, labels = self.independent_rows(order)
            for alike in group_by(labels[members]):
                kept = patterns[labels[members[alike[0]]]]
                in_triangle = np.logical_and(*(kept[index] for index in triangle_indices(len(kept))))
                renumber = np.where(in_triangle, np.cumsum(in_triangle) - 1, -1)
                rows = self.assembly.blocks(self.stages[members[alike]], int(kept.sum()))
                flat = factors[alike] @ self.basis.localiser(degree, order)
                self.place(rows, members[alike], flat, renumber, error, int(in_triangle.sum()))
                if degree == 0 and kept.all():
                    self.builder.main_blocks.append((self.pieces[members[alike]], rows))

    def independent_rows(self, order: int) -> tuple[Flags, Ints]:
        """Which rows of a matrix of this order to keep: some patterns, and each piece's choice among them.

        An equality h = 0 puts the multiples of h in the kernel of every such matrix. Dropping one row and
        column for each leaves an equivalent constraint that has an interior.
        """
        if order not in self.kept_rows:
            size = self.basis.size_to(order)
            visible = [h[:, :size] * (self.degrees_of(h) <= order)[:, None] for h, _ in self.equalities]
            first, labels = label_groups(np.hstack([np.zeros((len(self.pieces), 0)), *visible]).T.round(12))
            kept = np.array([_outside_kernel(self.basis, [h[piece] for h in visible], order) for piece in first])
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
