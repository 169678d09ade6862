"""The rules on which names an expression may use, and how continuous variables may enter it."""

from functools import lru_cache

import sympy

from momentsdp.algebra.degree import NotPolynomial, Unknowns, degree, winding
from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.language import limits
from momentsdp.language.functions import Lookup, symbols_of
from momentsdp.language.printer import to_text
from momentsdp.model.source import Source
from momentsdp.model.statement import Formula


def check_names(formula: Formula, source: Source, allowed: set[str], rule: str) -> None:
    """`rule` says, for a name that exists but is not allowed, what this place may use."""
    plain, indexed = _names_by_use(formula.expr)
    if plain <= allowed and indexed <= source.tables.keys():
        return
    place = f"{formula.key}: in {quote(formula.text)},"
    known = source.names() | {"t"}
    for name in sorted(plain | indexed):
        if name not in known:
            vector = source.variables.get(name)
            hint = f" Use its components, {', '.join(vector.symbol_names)}." if vector else ""
            raise ModelError(f"{place} the name {quote(name)} is unknown.{hint or suggestion(name, known)}")
        if name in indexed and name not in source.tables:
            hint = " A list in [parameters] needs no index." if name in source.parameters else ""
            raise ModelError(f"{place} {quote(name)} is indexed but is not a table.{hint}")
        if name in plain and name in source.tables:
            raise ModelError(f"{place} the table {quote(name)} needs an index, as in {name}[0]")
        if name in plain and name not in allowed:
            raise ModelError(f"{place} {quote(name)} cannot be used: {rule}")


@lru_cache(maxsize=4096)
def _names_by_use(expr: sympy.Expr) -> tuple[frozenset[str], frozenset[str]]:
    if expr.is_Symbol:
        return frozenset([expr.name]), frozenset()
    if isinstance(expr, Lookup):
        plain, indexed = _names_by_use(expr.args[1])
        return plain, indexed | {expr.args[0].name}
    uses = [_names_by_use(argument) for argument in expr.args]
    return frozenset().union(*(use[0] for use in uses)), frozenset().union(*(use[1] for use in uses))


def check_polynomial(formula: Formula, unknowns: Unknowns, as_angle: bool = False) -> None:
    try:
        found = (winding if as_angle else degree)(formula.expr, unknowns)
    except NotPolynomial as error:
        names = symbols_of(error.term)
        culprits = ", ".join(sorted(one.name for one in names & (unknowns.reals | unknowns.angles)))
        if as_angle:
            rule = "An angle's next value is a sum of integer multiples of angles, plus finite terms."
        elif names & unknowns.angles:
            rule = "A continuous angle enters only through sin and cos of integer combinations of angles."
        else:
            rule = "Give the variable a finite set (values, or integer = true), or rewrite the term."
        raise ModelError(
            f"{formula.key}: the term {quote(to_text(error.term))} in {quote(formula.text)} is not "
            f"polynomial in the continuous {culprits}. {rule}"
        ) from None
    limits.require_within(formula.key, f"the degree of {quote(formula.text)}", found, limits.DEGREE)
