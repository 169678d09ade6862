"""The rows that make a noise a noise. Without them it would be one more control.

If w is drawn when z is known, then for every polynomial p and every function g of w,

    E[ p(z) (g(w) - E[g(w) | z]) ] = 0.

Here g is the flag of each outcome of a listed noise, and each power of any other. The rows have mean zero under every
policy, so they enter the certificate as the links do.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from momentsdp.arithmetic import chebyshev
from momentsdp.arithmetic.chebyshev import chebyshev_powers, known, multiply
from momentsdp.arithmetic.chebyshev_rules import as_model, models_of
from momentsdp.arithmetic.intervals import Range
from momentsdp.arithmetic.nodes import ONE, STAGE, ZERO, Node, add, compare, number, variable, where
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Ints
from momentsdp.frontend.model.statement import FiniteSets, Noise
from momentsdp.frontend.passes.domains import member_node
from momentsdp.frontend.passes.fixing import by_stage_table
from momentsdp.lowering.assembly import Assembly, Cone
from momentsdp.lowering.basis import basis_for
from momentsdp.lowering.joint.expansion import Expansion
from momentsdp.lowering.joint.layout import Layout
from momentsdp.lowering.orders import degree_of
from momentsdp.lowering.scaling import scale
from momentsdp.lowering.tabulation import Polynomials
from momentsdp.problem.merging import label_groups
from momentsdp.problem.problem import Problem


def known_before(problem: Problem) -> Iterator[tuple[Noise, list[int]]]:
    """Each noise, with the columns that are known when it is drawn."""
    stated = problem.stated
    drawn = {name for one in stated.noises for name in one.variable.names}
    columns = [
        *range(problem.state_count),
        *(problem.column_of[one] for one in stated.starts.values() if one not in drawn),
    ]
    for is_seen in (True, False):
        for noise in (one for one in stated.noises if one.is_seen == is_seen):
            yield noise, sorted(set(columns))
            columns += [problem.column_of[name] for name in noise.variable.names]
        columns += [problem.column_of[name] for one in stated.controls for name in one.names if name not in drawn]


def _mean(noise: Noise, values: list[list[Node]]) -> Node:
    """Of a function that has these values on each of the noise's sets."""
    means = []
    for odds, row in zip(noise.odds, values, strict=True):
        terms = add(*(value * weight for value, weight in zip(row, list(odds), strict=True) if value is not ZERO))
        means.append(terms / add(*odds) if isinstance(odds, tuple) and not noise.is_named else terms)
    which = by_stage_table("law", noise.variable.domain.index) if len(means) > 1 else ZERO  # type: ignore[union-attr]
    return reduce(lambda rest, at: where(compare(which, "==", at), means[at], rest), range(1, len(means)), means[0])


def _innovations(problem: Problem, noise: Noise, top: int) -> Iterator[tuple[Node, int]]:
    """Each g - E g, with the degree that it takes up."""
    domain, parts = noise.variable.domain, list(map(variable, noise.variable.names))
    if not isinstance(domain, FiniteSets):
        standard = (parts[0] - noise.location[0]) / noise.location[1]
        for power in range(1, top + 1):
            moment = number(math.prod(range(power - 1, 0, -2))) if noise.is_normal else ONE / (power + 1)
            centred = standard**power - moment * (1 - power % 2)
            yield where(compare(STAGE, "==", 0), centred, ZERO) if noise.is_start else centred, power
        return
    members = np.unique(np.concatenate(domain.sets), axis=0)
    if problem.finite[problem.column_of[noise.variable.names[0]]]:
        for member in members[1:]:
            mean = _mean(noise, [[ONE if hit else ZERO for hit in (one == member).all(axis=1)] for one in domain.sets])
            # Within half the way to the next value, since a rounded member would leave an equality in doubt.
            gaps = (
                float(np.abs(column - value).min(where=column != value, initial=1.0))
                for column, value in zip(members.T, member, strict=True)
            )
            tests = (
                compare(abs(part - value), "<", gap / 2)
                for part, value, gap in zip(parts, member.tolist(), gaps, strict=True)
            )
            found = degree_of(problem, mean)
            yield math.prod(tests, start=ONE) - mean, 2 if found is None else found
        return
    centres, radii = (members.max(axis=0) + members.min(axis=0)) / 2, np.ptp(members, axis=0) / 2

    def monomial(factors: tuple[int, ...], point: Any) -> Node:
        return math.prod(((point[at] - centres[at]) / (radii[at] or 1.0) for at in factors), start=ONE)

    points = [[[member_node(domain, value) for value in row] for row in one.tolist()] for one in domain.sets]
    for power in range(1, min(top, len(members) - 1) + 1):
        for factors in combinations_with_replacement(range(len(parts)), power):
            yield (
                monomial(factors, parts) - _mean(noise, [[monomial(factors, at) for at in one] for one in points]),
                power,
            )


class Innovations:
    """Of one noise. Subdomains that agree in all that is known and finite form a group.

    `rows[group, g, p]` is a row, or -1. `stages` are those of the rows.
    """

    def __init__(self, layout: Layout, noise: Noise, given: list[int], assembly: Assembly) -> None:
        problem, subdomains, top = layout.problem, layout.graph.subdomains, 2 * layout.order
        self.noise, self.columns = noise, [at for at in given if not (problem.finite[at] or problem.angle[at])]
        first, self.groups = label_groups(
            np.vstack([subdomains.source, subdomains.lower[[at for at in given if problem.finite[at]]]])
        )
        lower, upper = (np.full((len(self.columns), len(first)), end) for end in (np.inf, -np.inf))
        is_pinned = np.ones(lower.shape, bool)
        for at, column in enumerate(self.columns):
            np.minimum.at(lower[at], self.groups, subdomains.lower[column])
            np.maximum.at(upper[at], self.groups, subdomains.upper[column])
            np.logical_and.at(
                is_pinned[at], self.groups, ~layout.subdomain_scaling.free[np.searchsorted(layout.continuous, column)]
            )
        self.scaling = scale(problem, self.columns, lower, upper, idle=is_pinned)
        found = list(_innovations(problem, noise, top))
        self.nodes, degrees = [node for node, _ in found], np.array([min(degree, top) for _, degree in found], int)
        self.basis = basis_for((False,) * len(self.columns), top - int(degrees.min(initial=top)))
        stages, domain = layout.subdomain_stages[first], noise.variable.domain
        is_drawn = (subdomains.target[first] >= 0) & ((stages == 0) | (not noise.is_start))
        if isinstance(domain, FiniteSets):
            is_drawn &= np.array(list(map(len, domain.sets)))[domain.index.take(stages, mode="clip")] > 1
        has_moments = ~(~self.scaling.free.T @ (self.basis.indices.T > 0)) & is_drawn[:, None]
        is_row = has_moments[:, None] & (degrees[:, None] + self.basis.degrees <= top)
        self.rows, self.stages = np.full(is_row.shape, -1, np.int32), stages[np.nonzero(is_row)[0]]
        self.rows[is_row] = assembly.rows(Cone.ZERO, self.stages).numbers

    def terms(self, expansion: Expansion) -> Iterator[tuple[Ints, Polynomials]]:
        """For some subdomains: the row of each, or -1, and what it adds to that."""
        groups, scaling, space = self.groups[expansion.numbers], self.scaling, expansion.space
        rows = self.rows[groups]
        if not (rows >= 0).any():
            return
        powers = []
        for at, column in enumerate(self.columns):
            shrink, free = 1 / scaling.radius[at, groups], scaling.free[at, groups]
            value = chebyshev.add(
                as_model(expansion.inputs[expansion.problem.names[column]]), known(-scaling.centre[at, groups])
            )
            scaled = chebyshev.scale(value, known(shrink * free, EPSILON * shrink * free))
            powers.append(
                chebyshev_powers(scaled, self.basis.degree, space, Range(-np.inf, np.inf)) if free.any() else []
            )
        models = list(map(as_model, models_of(self.nodes, expansion.inputs, space, expansion.clock.check)))
        for place, term in enumerate(self.basis.terms):
            if used := np.flatnonzero((rows[:, :, place] >= 0).any(axis=0)).tolist():
                expansion.clock.check()
                factor = reduce(
                    lambda one, other: multiply(one, other, space), (powers[at][k] for at, k in term), chebyshev.ONE
                )
                for at in used:
                    yield rows[:, at, place], expansion.cut(multiply(factor, models[at], space))

    @property
    def variance_rows(self) -> Ints:
        """Those of z^2 - 1, for a standard normal z."""
        rows = self.rows[:, 1, 0] if self.noise.is_normal and not self.noise.variable.finite else np.zeros(0, np.int32)
        return rows[rows >= 0]
