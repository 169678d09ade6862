"""Repair a solver's multipliers into value functions that are lower bounds whatever the solver did.

With V_n = sum_v lambda_nv v at each node, on a subdomain from n to m

    cost + V_m(next) - V_n(state)  >=  sums of squares times constraints  +  r(z)  -  e_c  -  sum_v |lambda_mv| e_v,

where r is the dual residual. Every basis polynomial is at most 1 on the scaled box, so the coefficients of r say how
far below zero that can fall. A backward pass then moves each node's V by the worst case among its subdomains.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.intervals import SMALLEST
from momentsdp.arithmetic.nodes import ONE
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Floats, Ints
from momentsdp.conic.accuracy import in_cone
from momentsdp.conic.program import triangle_indices, unpack_triangles
from momentsdp.lowering.base import RAY_MARGIN
from momentsdp.lowering.basis import Basis
from momentsdp.lowering.joint.expansion import link_values
from momentsdp.lowering.joint.layout import Layout
from momentsdp.lowering.joint.lowering import EXACT_LINK, Lowered
from momentsdp.lowering.joint.value_formula import value_bound_formula
from momentsdp.problem.members import wrap_angle
from momentsdp.problem.merging import KeyIndex
from momentsdp.problem.value_bounds import FormulaValueBound, ValueBound, within_bounds

# States are compared with the points of a stage about this many pairs at a time.
PAIRS_AT_ONCE = 1_000_000
HELD_BACK = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


def repair(layout: Layout, lowered: Lowered, dual: Floats, ray: bool) -> Floats:
    """Each node's V, as coefficients of the linking polynomials."""
    program = lowered.program
    gram = in_cone(program, dual)
    gram[lowered.capped] = np.clip(gram[lowered.capped], 0, lowered.caps * (not ray))
    widths = np.zeros(len(lowered.first), int)
    for family in layout.families:
        widths[family.subdomains] = len(layout.basis_of(family))
    # A subdomain that is a point needs no multiplier for its mass: its residual is exact without one.
    is_point = np.zeros(program.variables)
    is_point[lowered.first[widths == 1]] = 1
    inequalities = slice(program.equalities, program.linear_rows)
    gram[inequalities] *= program.matrix[inequalities] @ is_point == 0
    multipliers = program.pairing * gram
    cost = 0 * program.cost if ray else program.cost
    residual = cost - program.matrix.T @ multipliers
    counts = np.bincount(program.matrix.indices, minlength=program.variables) + 4
    rounding = EPSILON * counts * (np.abs(cost) + abs(program.matrix).T @ np.abs(multipliers))

    slack = np.empty(len(widths))
    errors = lowered.row_errors.T @ np.abs(multipliers) + (0 if ray else lowered.cost_errors)
    if ray:  # the margin is for what is only rounding
        errors += RAY_MARGIN * (lowered.row_errors.minimum(EXACT_LINK / 1e3).T @ np.abs(multipliers))
    for family in layout.families:
        basis, subdomains = layout.basis_of(family), family.subdomains
        columns = lowered.first[subdomains, None] + np.arange(len(basis))
        error = errors[subdomains] * (1 + 1e-9) + rounding[columns].sum(axis=1) * (RAY_MARGIN if ray else 1)
        spread = np.abs(residual[columns[:, 1:]]).sum(axis=1) * (1 + len(basis) * EPSILON)
        slack[subdomains] = residual[columns[:, 0]] - spread - error
        unbounded = ~layout.subdomain_scaling.bounded[:, subdomains].all(axis=0)
        slack[subdomains[unbounded]] = -np.inf
        tried = np.isfinite(error) & (lowered.main_rows[subdomains] >= 0) & (unbounded | (not ray))
        if len(basis) > 1 and tried.any():
            rows, growing = lowered.main_rows[subdomains[tried]], (error * unbounded)[tried]
            found = _lowest_everywhere(basis, gram, rows, residual[columns[tried]], growing) - error[tried]
            slack[subdomains[tried]] = np.fmax(slack[subdomains[tried]], found)
    if not ray:
        slack = _rounded_down(slack, lowered.baseline[layout.subdomain_stages])
    values = np.where(lowered.link_rows >= 0, gram[lowered.link_rows], 0.0)
    if layout.problem.stated.is_endless and layout.problem.stated.discount is ONE and not ray:
        slack[layout.subdomain_stages == 0] = values[layout.graph.node_stages == 0] = 0  # no stage counts in an average
    values[:, 0] = _rounded_down(values[:, 0], _least_paths(layout, slack))
    return values


def repair_for_a_policy(layout: Layout, lowered: Lowered, dual: Floats, ray: bool, start: int) -> Floats:
    """On unbounded variables the best Gram matrix is singular. A little of the cost itself is held back to mend that.

    Without an end, d^N E V must also vanish. It does if the cost alone outgrows each polynomial of V's degree, since
    a policy of finite cost then has d^N E cost -> 0; for the average, E cost / N -> 0 along a subsequence.
    """
    values = repair(layout, lowered, dual, ray)
    if layout.subdomain_scaling.bounded.all():
        return values
    curving = lowered.curving * np.abs(lowered.program.cost).max()
    may_not_vanish = layout.problem.stated.is_endless and not layout.node_scaling.bounded.all()
    if may_not_vanish and (ray or not np.isfinite(repair(layout, lowered, curving, ray=False)[start, 0])):
        values[:, 0] = -np.inf
        return values
    for share in () if ray else HELD_BACK:
        if np.isfinite(values[start, 0]):
            break
        values = repair(layout, lowered, (1 - share) * dual + share * curving, ray)
    return values


def from_ranges(layout: Layout, lowered: Lowered) -> Floats:
    """Each node's V as a constant, from the range of each subdomain's cost alone."""
    values = np.zeros(lowered.link_rows.shape)
    values[:, 0] = _least_paths(layout, lowered.least)
    return values


def _rounded_down(first: Floats, second: Floats) -> Floats:
    total = first + second
    return total - EPSILON * np.abs(total) * ((first != 0) & (second != 0) | (total == -np.inf))


def _least_paths(layout: Layout, lengths: Floats) -> Floats:
    """From each node to the end, with these lengths for the subdomains."""
    graph, lengths = layout.graph, np.where(lengths < np.inf, lengths, -np.inf)
    found = np.append(np.full(graph.node_starts[-1], np.inf), 0.0)  # the last is for the target -1
    is_endless = layout.problem.stated.is_endless
    if is_endless:  # the second stage has mass 1, wherever that lies
        found[graph.node_starts[1] : -1] = lengths[graph.subdomain_starts[1] :].min()
    for stage in range(len(graph.layers) - 1 - is_endless, -1, -1):
        part = slice(*graph.subdomain_starts[stage : stage + 2])
        np.minimum.at(
            found, graph.subdomains.source[part], _rounded_down(lengths[part], found[graph.subdomains.target[part]])
        )
    return found[:-1]


@lru_cache(maxsize=16)
def _into_gram(basis: Basis) -> tuple[sparse.csr_array, Floats, Any]:
    """The moment matrix's triangle over the members, each entry's count, and a solver for the normal equations."""
    from scipy.sparse.linalg import splu

    products = basis.localising_matrix(basis.polynomial({0: 1.0}), basis.degree // 2)
    pairing = 2.0 - np.equal(*triangle_indices(basis.size_to(basis.degree // 2)))
    return products, pairing, splu(sparse.csc_array(products.T @ sparse.diags_array(pairing) @ products))


def _lowest_everywhere(basis: Basis, gram: Floats, rows: Ints, residuals: Floats, error: Floats) -> Floats:
    """A bound that needs no box: the Gram matrix absorbs the residual, and stays definite beyond its constant row.

    `error` is one that grows with z. A basis polynomial of degree up to 2d is at most twice the sum of the squares of
    those up to d, so it comes off the diagonal.
    """
    size, (products, pairing, normal) = basis.size_to(basis.degree // 2), _into_gram(basis)
    correction = (products @ normal.solve(residuals.T)).T
    matrices = unpack_triangles(gram[rows[:, None] + np.arange(len(pairing))] + correction, size)
    missed = np.abs(residuals - (correction * pairing) @ products).sum(axis=1)
    rounding = EPSILON * (size * np.abs(correction).sum(axis=1) + 4 * np.abs(matrices).sum(axis=(1, 2)))
    matrices -= (2 * (error + missed) + rounding)[:, None, None] * np.eye(size)
    values, vectors = np.linalg.eigh(matrices[:, 1:, 1:])
    # The decomposition is exact for a matrix within this of the true one.
    values -= 8 * size * EPSILON * np.abs(values).max(axis=1, keepdims=True)
    coupling = np.abs(np.einsum("pij,pi->pj", vectors, matrices[:, 0, 1:]))
    coupling += 8 * size * EPSILON * coupling.max(axis=1, keepdims=True)
    drop = (coupling * (coupling / values)).sum(axis=1) * (1 + 8 * size * EPSILON)  # a square could underflow
    return np.where(values[:, 0] > 0, matrices[:, 0, 0] - drop, -np.inf)


class NodeValueBound(ValueBound):
    """`outside` is the answer for a state in no node: +inf in a search, where no good plan passes there."""

    def __init__(self, layout: Layout, values: Floats, start: int, outside: float = np.inf) -> None:
        self._layout, self._values, self._outside = layout, values, outside
        self._indexes: dict[int, KeyIndex] = {}
        problem = layout.problem
        self.bound = float(self._at(np.array([start]), problem.initial[:, None], problem.initial_error[:, None])[0])

    @cached_property
    def _sensitivity(self) -> tuple[Floats, Floats]:
        """For each node, bounds on the rounding of V, and on its slope in each state: T_k has a slope of up to k^2."""
        layout, scaling, sizes = self._layout, self._layout.node_scaling, np.abs(self._values[:, 1:])
        slopes = (sizes @ layout.links.indices[1:] ** 2).T * (1 + 1e-9)
        # A finite state that is treated by its moments comes as the nearest float to its member.
        moves = 8 + np.abs(scaling.centre) / scaling.radius * np.isin(layout.moving, layout.loosened)[:, None]
        rounding = (len(layout.links) + 2) * sizes.sum(axis=1) + (slopes * moves).sum(axis=0)
        slopes = np.maximum(slopes / scaling.radius, SMALLEST * (slopes > 0))
        return EPSILON * (rounding + 2 * np.abs(self._values[:, 0])), slopes

    def _at(self, nodes: Ints, states: Floats, errors: Floats | None) -> Floats:
        layout, coefficients = self._layout, self._values[nodes]
        if len(layout.links) == 1:
            return np.broadcast_to(coefficients[:, 0], states.shape[1:])
        scaling, (rounding, slopes) = layout.node_scaling, self._sensitivity
        moving, doubt, reach = [], rounding[nodes], np.float64(1)
        for at, column in enumerate(layout.moving):
            state, error = states[column], 0.0 if errors is None else errors[column]
            if layout.problem.angle[column]:
                error = error + EPSILON * np.abs(state)
            else:  # the exact state matters only inside the box
                state = np.minimum(
                    np.maximum(state, layout.node_lower[column, nodes]), layout.node_upper[column, nodes]
                )
                if not scaling.bounded[at, nodes].all():
                    away = (np.abs(state - scaling.centre[at, nodes]) + error) / scaling.radius[at, nodes]
                    reach = np.maximum(reach, 2 * away)
            moving.append(state)
            doubt = doubt + slopes[at, nodes] * error
        with np.errstate(all="ignore"):
            basis = link_values(layout, nodes, moving)[1:]
            varying = (
                coefficients[0, 1:] @ basis if len(nodes) == 1 else np.einsum("kl,lk->k", coefficients[:, 1:], basis)
            )
            return np.fmax(varying + (coefficients[:, 0] - doubt * reach**layout.links.degree), -np.inf)

    def cost_to_go(self, stage: int, states: Floats, errors: Floats | None = None) -> Floats:
        layout = self._layout
        problem, layer, first = layout.problem, layout.graph.layers[stage], layout.graph.node_starts[stage]
        finite = problem.finite[: problem.state_count]
        if layer.are_points and not finite.all():
            return self._among_points(stage, states, np.zeros(states.shape) if errors is None else errors)
        nodes, inside = np.array([first]), np.ones(states.shape[1], bool)
        if finite.any():
            if stage not in self._indexes:
                self._indexes[stage] = KeyIndex(layer.lower[finite])
            nodes, inside = self._indexes[stage].find(states[finite])
            nodes = first + nodes
        # Where other states are possible too, the exact one must surely lie in the box.
        reach = errors if errors is None or self._outside > 0 else -errors
        inside &= within_bounds(problem, states, layout.node_lower[:, nodes], layout.node_upper[:, nodes], reach)
        return np.where(inside, self._at(nodes, states, errors), self._outside)

    def tabulated(self) -> ValueBound:
        formula = value_bound_formula(self._layout, self._values, *self._sensitivity, self._outside)
        return self if formula is None else FormulaValueBound(self._layout.problem.names, formula, self.bound)

    def _among_points(self, stage: int, states: Floats, errors: Floats) -> Floats:
        """The least value of the points that each state may be."""
        layout, layer = self._layout, self._layout.graph.layers[stage]
        values = self._values[layout.graph.node_starts[stage] :][: len(layer), 0]
        (points, radii), turning = layer.as_points(), layout.problem.angle & ~layout.problem.finite
        found, step = np.empty(states.shape[1]), max(PAIRS_AT_ONCE // len(layer), 1)
        for start in range(0, len(found), step):
            part, near = slice(start, start + step), np.True_
            for column, (point, radius) in enumerate(zip(points, radii, strict=True)):
                apart = np.abs(states[column, part, None] - point)
                if turning[column]:
                    apart = np.abs(wrap_angle(apart)) - 8 * EPSILON * (apart + 4)
                rounding = EPSILON * np.abs(point) * (column in layout.loosened)
                near = near & ~(apart > (errors[column, part, None] + radius + rounding) * (1 + 4 * EPSILON))
            found[part] = np.where(near, values, np.inf).min(axis=1)
        return found
