"""The degree of an expression in its continuous variables, found without expanding it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import sympy

from momentsdp.language.functions import Where, symbols_of


class NotPolynomial(Exception):
    """Carries the smallest term that breaks the rules; callers add the key."""

    def __init__(self, term: sympy.Expr) -> None:
        super().__init__(term)
        self.term = term


@dataclass(frozen=True)
class Unknowns:
    """The continuous variables. Every other symbol counts as a coefficient."""

    reals: frozenset[sympy.Symbol]
    angles: frozenset[sympy.Symbol] = frozenset()

    def occur_in(self, expr: sympy.Expr) -> bool:
        symbols = symbols_of(expr)
        return not (self.reals.isdisjoint(symbols) and self.angles.isdisjoint(symbols))


@lru_cache(maxsize=8192)
def degree(expr: sympy.Expr, unknowns: Unknowns) -> int:
    """An upper bound on the total degree; cos(k a + m b) counts as |k| + |m|."""
    if not unknowns.occur_in(expr):
        return 0
    if expr in unknowns.reals:
        return 1
    if expr.is_Add:
        return max(degree(term, unknowns) for term in expr.args)
    if expr.is_Mul:
        return sum(degree(factor, unknowns) for factor in expr.args)
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return int(expr.exp) * degree(expr.base, unknowns)
    if isinstance(expr, Where) and not unknowns.occur_in(expr.args[0]):
        return max(degree(branch, unknowns) for branch in expr.args[1:])
    if expr.func in (sympy.sin, sympy.cos):
        try:
            return winding(expr.args[0], unknowns)
        except NotPolynomial:
            raise NotPolynomial(expr) from None
    raise NotPolynomial(expr)


def winding(phase: sympy.Expr, unknowns: Unknowns) -> int:
    """The degree of cos(phase), where the phase must be an integer combination of angles."""
    if not unknowns.occur_in(phase):
        return 0
    if phase in unknowns.angles:
        return 1
    if phase.is_Add:
        return sum(winding(term, unknowns) for term in phase.args)
    if isinstance(phase, Where) and not unknowns.occur_in(phase.args[0]):
        return max(winding(branch, unknowns) for branch in phase.args[1:])
    multiple, rest = phase.as_coeff_Mul()
    if phase.is_Mul and multiple.is_Integer and multiple != 1:
        return abs(int(multiple)) * winding(rest, unknowns)
    raise NotPolynomial(phase)


def unknowns_of(angle_flags: Mapping[sympy.Symbol, bool]) -> Unknowns:
    """From each continuous symbol and whether it is an angle."""
    angles = frozenset(name for name, is_angle in angle_flags.items() if is_angle)
    return Unknowns(frozenset(angle_flags) - angles, angles)
