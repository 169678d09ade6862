"""Find the states that only take multiples of 1/L, so that they can be compared exactly."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arrays import Floats
from momentsdp.language.functions import Lookup, Where, names_of

FINEST = 10**9
LARGEST_DENOMINATOR = 10**6
MOST_FRACTIONS = 500
NO_LATTICE = 0  # absorbing under both lcm and product


def denominator_of(values: Floats) -> int:
    """A common denominator of the numbers, or NO_LATTICE."""
    values = np.unique(values[np.isfinite(values)])

    def fits(denominator: int) -> bool:
        return bool(
            (np.abs(np.rint(values * denominator) / denominator - values) <= 2 * np.spacing(np.abs(values))).all()
        )

    if len(values) > MOST_FRACTIONS:
        return next((10**digits for digits in range(7) if fits(10**digits)), NO_LATTICE)
    common = math.lcm(*(Fraction(one).limit_denominator(LARGEST_DENOMINATOR).denominator for one in values.tolist()))
    return common if common <= FINEST and fits(common) else NO_LATTICE


def state_denominators(
    next_values: Mapping[str, sympy.Expr], start: Mapping[str, int], constants: Mapping[str, Any]
) -> dict[str, int]:
    """`start` has a denominator for every name: for the states in `next_values`, that of their first value."""
    known = dict(start)

    def denominator(expr: sympy.Expr) -> int:
        if names_of(expr) <= constants.keys():
            return denominator_of(np.atleast_1d(evaluate(expr, constants)))
        if expr.is_Symbol or isinstance(expr, Lookup):
            return known[(expr if expr.is_Symbol else expr.args[0]).name]
        if expr.is_Mul:
            return math.prod(map(denominator, expr.args))
        if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
            return denominator(expr.base) ** int(expr.exp)
        if isinstance(expr, sympy.Add | sympy.Min | sympy.Max | sympy.Abs | Where):
            return math.lcm(*map(denominator, expr.args[isinstance(expr, Where) :]))
        return NO_LATTICE

    while True:
        grown = {name: math.lcm(known[name], denominator(expr)) for name, expr in next_values.items()}
        grown = {name: value if value <= FINEST else NO_LATTICE for name, value in grown.items()}
        if all(known[name] == value for name, value in grown.items()):
            return grown
        known.update(grown)
