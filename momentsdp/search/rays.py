"""Prove a model unbounded: a line of controls along which, in exact arithmetic, the cost falls for ever."""

from collections.abc import Iterator
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
import sympy

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arrays import Floats
from momentsdp.language.building import exact_decimal
from momentsdp.language.functions import Where, names_of
from momentsdp.model.statement import Interval
from momentsdp.resources import Clock
from momentsdp.stages.problem import Problem
from momentsdp.stages.replay import Trajectory

DISTANCE = sympy.Dummy("distance")
MOST_AXES = 50
HIGHEST_DEGREE = 100


class _Inconclusive(Exception):
    pass


def is_unbounded(problem: Problem, plan: Trajectory, hint: Floats, clock: Clock) -> bool:
    """`hint` is a direction in the controls in which a local solver ran off."""
    for direction in _directions(problem, hint):
        clock.check()
        try:
            if _trend(_cost_along(problem, plan, direction)) < 0:
                return True
        except _Inconclusive:
            continue
    return False


def _directions(problem: Problem, hint: Floats) -> Iterator[Floats]:
    box, controls = problem.declared_box(), slice(problem.state_count, None)
    real = ~problem.angle[controls, None]
    up, down = np.isinf(box.upper[controls, :-1]) & real, np.isinf(box.lower[controls, :-1]) & real
    hint = hint * np.where(hint > 0, up, down)
    if hint.any():
        yield hint / np.abs(hint).max()
    for sign, open_ended in ((1.0, up), (-1.0, down)):
        yield sign * open_ended
        for place in np.argwhere(open_ended)[-MOST_AXES:]:
            axis = np.zeros(open_ended.shape)
            axis[tuple(place)] = sign
            yield axis


def _trend(polynomial: sympy.Poly) -> int:
    """The sign with which it runs off; 0 if it is constant."""
    if polynomial.degree() < 1:
        return 0
    # Data that were irrational are rounded here, so a tiny leading term may be one that should cancel.
    if polynomial.degree() > HIGHEST_DEGREE or abs(polynomial.LC()) < 1e-9 * max(1, polynomial.max_norm() * 1e-6):
        raise _Inconclusive
    return int(sympy.sign(polynomial.LC()))


def _cost_along(problem: Problem, plan: Trajectory, direction: Floats) -> sympy.Poly:
    """Raises unless every constraint, which holds at distance 0, stays as it is or grows ever slacker."""

    def line(value: float, slope: float) -> sympy.Poly:
        exact_slope = Fraction(slope).limit_denominator(1000)
        return sympy.Poly(exact_decimal(value) + sympy.Rational(*exact_slope.as_integer_ratio()) * DISTANCE, DISTANCE)

    def require(holds: bool) -> None:
        if not holds:
            raise _Inconclusive

    states, total = [line(value, 0) for value in problem.initial], line(0, 0)
    for stage in range(problem.horizon + 1):
        terminal = stage == problem.horizon
        controls = np.zeros((0, 2)) if terminal else np.column_stack([plan.controls[:, stage], direction[:, stage]])
        columns = zip(problem.names, [*states, *(line(*pair) for pair in controls)], strict=False)
        moving = {name: polynomial for name, polynomial in columns if polynomial.degree() > 0}
        values = problem.values(stage, [*plan.states[:, stage], *controls[:, 0]])
        cost, constraints = problem.cost_and_constraints(terminal)
        total += _expand(cost.expr, moving, values)
        for constraint in constraints:
            trend = _trend(_expand(constraint.expr, moving, values))
            require(trend == 0 or (trend > 0 and not constraint.equality))
        states = [] if terminal else [_expand(state.next.expr, moving, values) for state in problem.states]
        for state, polynomial in zip(problem.states, states, strict=False):
            if trend := _trend(polynomial):
                domain = state.domain
                require(
                    isinstance(domain, Interval) and np.isinf((domain.upper if trend > 0 else domain.lower)[stage + 1])
                )
    return total


def _expand(expr: sympy.Expr, moving: dict[str, sympy.Poly], values: dict[str, Any]) -> sympy.Poly:
    if moving.keys().isdisjoint(names_of(expr)):
        return sympy.Poly(expr if expr.is_Rational else exact_decimal(float(evaluate(expr, values))), DISTANCE)
    if expr.is_Symbol:
        return moving[expr.name]
    if isinstance(expr, Where):
        return _expand(expr.args[1 if evaluate(expr.args[0], values) else 2], moving, values)
    if expr.is_Pow:
        return _expand(expr.base, moving, values) ** int(expr.exp)
    return reduce(
        sympy.Poly.add if expr.is_Add else sympy.Poly.mul, (_expand(part, moving, values) for part in expr.args)
    )
