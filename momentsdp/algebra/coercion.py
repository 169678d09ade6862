"""Bound the variables of a polynomial that grows in every direction, which intervals cannot see."""

import numpy as np
import sympy

from momentsdp.algebra.separation import term_count
from momentsdp.arithmetic.intervals import Boxes
from momentsdp.language.functions import symbol
from momentsdp.language.limits import EXPANSION_TERMS

LEVELS = 2.0 ** np.arange(0, 300, 0.25)


def sublevel_radii(expr: sympy.Expr, names: list[str], boxes: Boxes, ceiling: float) -> list[float] | None:
    """How large each named variable can be where expr <= ceiling, if pure even powers dominate the rest.

    With top powers c_i x_i^D_i and r = max |x_i|^D_i, the polynomial is at least min(c) r less, for each
    term that can be negative, |c| r^w, where w is the sum of its exponents over the D_i.
    """
    polynomial = expr.as_poly(*map(symbol, names)) if term_count(expr) <= EXPANSION_TERMS else None
    if polynomial is None or polynomial.is_zero:
        return None
    tops = np.array(polynomial.degree_list())
    terms = {powers: boxes.range_of(coefficient) for powers, coefficient in polynomial.terms()}
    pure = [tuple(row) for row in np.diag(tops).tolist()]
    if (tops % 2).any() or not tops.all() or not all(powers in terms and terms[powers].low > 0 for powers in pure):
        return None
    # As a share of r, so that it can only rise with r.
    margin = 0.999 * min(terms[powers].low for powers in pure) - max(ceiling, 0) / LEVELS
    for powers, (low, high, _) in terms.items():
        harm = max(-low, 0) if not any(power % 2 for power in powers) else max(-low, high)
        weight = (np.array(powers) / tops).sum()
        if harm and weight > 1:
            return None
        margin = margin - (harm * LEVELS ** (weight - 1) if harm else 0)
    return (LEVELS[np.argmax(margin > 0)] ** (1 / tops)).tolist() if margin[-1] > 0 else None
