"""The stage program on CasADi's scalar expressions, which gives sparse first and second derivatives.

Tests, `sign` and `floor` have the slope 0. A lookup joins its entries by straight lines and `snap` does nothing, so
that a whole number can be relaxed to a real one.
"""

import operator
from functools import cache, reduce
from typing import Any

from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.numbers import Table
from momentsdp.arithmetic.program import Rules

# Stands in for an exact zero under a root or a quotient, where an infinite slope times zero would give NaN.
NEARLY_ZERO = 1e-60


@cache
def casadi_rules() -> Rules:
    """Inputs are scalar `casadi.SX`. The first call loads CasADi."""
    import casadi

    def off_zero(value: Any) -> Any:
        return value + NEARLY_ZERO * (value == 0)

    def lookup(table: Table, index: Any) -> Any:
        entries = table.numbers.floats.tolist()
        if len(entries) == 1:
            return casadi.SX(entries[0])
        return casadi.pw_lin(index, casadi.SX(casadi.DM(range(len(entries)))), casadi.SX(casadi.DM(entries)))

    same_name = ("exp", "log", "sin", "cos", "tan", "atan", "asin", "acos", "tanh", "sign", "floor")
    return {
        "constant": lambda node: casadi.SX(rounded(node)[0]),
        "add": lambda *terms: reduce(operator.add, terms),
        "neg": operator.neg,
        "mul": operator.mul,
        "div": lambda top, bottom: top / off_zero(bottom),
        "power": lambda exponent, base: base**exponent,
        "pow": lambda base, exponent: off_zero(base) ** exponent,
        "sqrt": lambda value: casadi.sqrt(off_zero(value)),
        **{name: getattr(casadi, name) for name in same_name},
        "abs": casadi.fabs,
        "min": casadi.fmin,
        "max": casadi.fmax,
        "is_zero": lambda value: value == 0,
        "is_positive": lambda value: value > 0,
        "is_nonnegative": lambda value: value >= 0,
        "where": casadi.if_else,
        "lookup": lookup,
        "snap": lambda _, value: value,
        "within": lambda value, *_: value,
    }
