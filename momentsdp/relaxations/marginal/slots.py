"""One variable's moments over a run of stages that share a template.

A function of the variable is a table with one row per stage (or one row for all): its values on a finite
set, or its coefficients in a continuous variable's basis.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from momentsdp.arithmetic.floats import evaluate, magnitude
from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.model.statement import Formula
from momentsdp.model.undefined import point_of, undefined_error
from momentsdp.relaxations.base import EPSILON
from momentsdp.relaxations.basis import basis_for
from momentsdp.relaxations.marginal.forms import SetForm, Template, toeplitz_block
from momentsdp.relaxations.marginal.univariate import lowest_on_circle, lowest_on_unbounded
from momentsdp.stages.problem import Box, Problem


class Slot(ABC):
    stages: Ints
    columns: list[int]
    template: Template
    table_width: int
    first: Ints
    """The first of each stage's variables in the program."""

    @abstractmethod
    def points(self, part: slice) -> list[Floats]:
        """Where functions are evaluated: one array per component, to broadcast to (stages, table_width)."""

    def tabulate(self, problem: Problem, formula: Formula, expr: sympy.Expr, part: slice) -> tuple[Floats, Floats]:
        """The table of a part of a formula, and a bound on its rounding error, entry by entry."""
        values = problem.data(self.stages[part, None])
        values.update(zip((problem.names[column] for column in self.columns), self.points(part), strict=True))
        table, sizes = evaluate(expr, values), magnitude(expr, values)
        shape = np.broadcast_shapes(np.shape(table), (1, self.table_width))
        if not np.isfinite(table).all():
            faulty = np.broadcast_to(~np.isfinite(table), (len(self.stages[part]), self.table_width))
            culprit = Formula(formula.key, formula.text, expr)
            raise undefined_error(culprit, point_of(values, problem.stated.tables, faulty))
        return self._from_values(np.broadcast_to(table, shape), np.broadcast_to(sizes, shape))

    @abstractmethod
    def _from_values(self, values: Floats, sizes: Floats) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def expectation(self, table: Floats) -> Floats:
        """The function's mean, as coefficients of (1, y)."""

    @abstractmethod
    def lowest(self, table: Floats, error: Floats, envelope: Box) -> Floats:
        """At each stage, at most the least value that the function takes in any plan."""

    @abstractmethod
    def statistics(self, x: Floats) -> tuple[Floats, Floats]:
        """Means and standard deviations, as (components, stages)."""

    def moments(self, x: Floats) -> Floats:
        """(1, y) at each stage."""
        return np.column_stack([np.ones(len(self.stages)), x[self.first[:, None] + np.arange(self.template.width)]])


class SetSlot(Slot):
    def __init__(self, stages: Ints, columns: list[int], members: Floats, form: SetForm) -> None:
        """`members` is (members, components); with one member, it may be (stages, 1, components)."""
        self.stages, self.columns, self.members, self.form = stages, columns, members, form
        self.template, self.table_width = form.template, members.shape[-2]
        self.allowed: Flags | None = None

    def points(self, part: slice) -> list[Floats]:
        members = self.members[part] if self.members.ndim == 3 else self.members
        return [members[..., component] for component in range(len(self.columns))]

    def _from_values(self, values: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        error = 4 * EPSILON * sizes
        return np.where(np.abs(values) <= error, 0.0, values), error

    def expectation(self, table: Floats) -> Floats:
        weights = self.form.weights
        coefficients = table @ weights
        coefficients[np.abs(coefficients) <= 32 * EPSILON * (np.abs(table) @ abs(weights))] = 0
        return coefficients

    def lowest(self, table: Floats, error: Floats, envelope: Box) -> Floats:
        return (table - error).min(axis=1, initial=np.inf, where=True if self.allowed is None else self.allowed)

    def raw_weights(self, x: Floats) -> Floats:
        return self.moments(x) @ self.form.weights.T

    def weights(self, x: Floats) -> Floats:
        """The nearest thing to a distribution: solvers leave small negative entries."""
        weights = np.maximum(self.raw_weights(x), 0) + np.finfo(float).tiny
        return weights / weights.sum(axis=1, keepdims=True)

    def statistics(self, x: Floats) -> tuple[Floats, Floats]:
        weights, points = self.weights(x), self.points(slice(None))
        means = np.array([(weights * point).sum(axis=1) for point in points]).reshape(-1, len(self.stages))
        deviations = [
            (weights * (point - mean[:, None]) ** 2).sum(axis=1) for point, mean in zip(points, means, strict=True)
        ]
        return means, np.sqrt(deviations).reshape(means.shape)


class RangeSlot(Slot):
    """x = centre + radius * z. With degree 1, y is the mean of z, and the caller adds its bounds."""

    def __init__(
        self, stages: Ints, column: int, centre: Any, radius: Any, degree: int, angle: bool, sides: tuple[bool, bool]
    ) -> None:
        self.stages, self.columns, self.angle, self.sides = stages, [column], angle, sides
        self.centre, self.radius = centre, radius
        self.is_linear = degree == 1 and not angle
        self.basis = basis = basis_for((angle,), degree if angle or self.is_linear else degree + degree % 2)
        self.table_width = len(basis)
        blocks: list[tuple[int, sparse.sparray]] = [toeplitz_block(degree)] if angle else []
        if not (angle or self.is_linear):
            order = basis.degree // 2
            blocks.append((order + 1, basis.localising_matrix(basis.polynomial({0: 1.0}), order)))
            if any(sides):
                blocks.append((order, basis.localising_matrix(basis.range_polynomial(0, *sides), order - 1)))
        self.template = Template(len(basis) - 1, blocks=blocks)

    def points(self, part: slice) -> list[Floats]:
        centre, radius = (one[part, None] if np.ndim(one) else one for one in (self.centre, self.radius))
        return [centre + radius * self.basis.samples[0]]

    def _from_values(self, values: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        coefficients, error = self.basis.coefficients(values, sizes.max(axis=1))
        return coefficients, np.broadcast_to(error[:, None] / self.table_width, values.shape)

    def expectation(self, table: Floats) -> Floats:
        return table

    def lowest(self, table: Floats, error: Floats, envelope: Box) -> Floats:
        if self.angle:
            cosines, sines = (np.hstack([table[:, :1], table[:, 1::2]]), np.hstack([0 * table[:, :1], table[:, 2::2]]))
            return lowest_on_circle(cosines, sines) - error.sum(axis=1)
        if all(self.sides) and not self.is_linear:
            return lowest_on_circle(table, 0 * table) - error.sum(axis=1)
        low, high = (
            (end[self.columns[0], self.stages] - self.centre) / self.radius for end in (envelope.lower, envelope.upper)
        )
        # On an unbounded range, a coefficient that is only rounding has to count as zero.
        table = np.where(np.abs(table) <= error, 0.0, table)
        if self.is_linear:
            slope = table[:, 1]
            end = np.where(slope > 0, low, np.where(slope < 0, high, 0))
            reach = np.abs(np.where(slope == 0, np.nan_to_num(np.maximum(-low, high), posinf=0), end))
            with np.errstate(invalid="ignore"):
                return np.fmax(table[:, 0] + slope * end - error[:, 0] - 2 * error[:, 1] * reach, -np.inf)
        low, high = (np.where(side, 0, end) for side, end in zip(self.sides, (-np.inf, np.inf), strict=True))
        values, reach = np.array([lowest_on_unbounded(row, float(low), float(high)) for row in table]).T
        return values - (error * (1 + 2 * reach[:, None]) ** np.arange(self.table_width)).sum(axis=1)

    def statistics(self, x: Floats) -> tuple[Floats, Floats]:
        moments = self.moments(x)
        if self.angle:
            spread = np.sqrt(np.maximum(1 - np.hypot(moments[:, 1], moments[:, 2]), 0) * 2)
            return np.arctan2(moments[None, :, 2], moments[None, :, 1]), spread[None]
        variance = 0 * moments[:, 0] if self.is_linear else (moments[:, 2] + 1) / 2 - moments[:, 1] ** 2
        return (self.centre + self.radius * moments[:, 1])[None], (self.radius * np.sqrt(np.maximum(variance, 0)))[None]
