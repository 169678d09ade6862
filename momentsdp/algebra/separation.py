"""Write an expression as a sum of parts that each involve at most one variable."""

import math
from collections import defaultdict
from functools import lru_cache

import sympy

from momentsdp.language import limits
from momentsdp.language.functions import Where, symbols_of

# Each symbol with the variable that owns it: the components of a vector share one owner.
Owners = frozenset[tuple[sympy.Symbol, str]]


class NotSeparable(Exception):
    def __init__(self, term: sympy.Expr, reason: str = "involves several variables") -> None:
        super().__init__(term)
        self.term, self.reason = term, reason


@lru_cache(maxsize=1024)
def separate(expr: sympy.Expr, owners: Owners) -> dict[str | None, sympy.Expr]:
    """The part for each variable, and under None the part with none. Parameters stay symbolic."""
    owner_of = dict(owners)

    def variables(term: sympy.Expr) -> set[str]:
        return {owner_of[one] for one in symbols_of(term) if one in owner_of}

    def terms(whole: sympy.Expr) -> list[sympy.Expr]:
        """Multiply out only as far as it takes to keep the variables apart."""
        if whole.is_Add:
            return [term for part in whole.args for term in terms(part)]
        if len(variables(whole)) <= 1:
            return [whole]
        if isinstance(whole, Where) and not variables(whole.args[0]):
            test, chosen, other = whole.args
            return [*(Where(test, one, 0) for one in terms(chosen)), *(Where(test, 0, one) for one in terms(other))]
        if whole.is_Pow and whole.exp.is_Integer and whole.exp > 1:
            factors = [whole.base] * int(whole.exp)
        elif whole.is_Mul:
            factors = list(whole.args)
        else:
            return [whole]
        lists = [terms(factor) if variables(factor) else [factor] for factor in factors]
        if math.prod(map(len, lists)) > limits.EXPANSION_TERMS:
            raise NotSeparable(whole, f"mixes variables in more terms than the limit of {limits.EXPANSION_TERMS:,}")
        products = [sympy.S.One]
        for options in lists:
            products = list(sympy.Add.make_args(sympy.Add(*(a * b for a in products for b in options))))
        return products

    parts = defaultdict(list)
    for term in sympy.Add.make_args(sympy.Add(*terms(expr))):
        found = variables(term)
        if len(found) > 1:
            raise NotSeparable(term)
        parts[found.pop() if found else None].append(term)
    return {owner: sympy.Add(*part) for owner, part in parts.items()}


def term_count(expr: sympy.Expr) -> int:
    """At least the number of terms that expanding takes."""
    counts = [min(term_count(part), limits.EXPANSION_TERMS) for part in expr.args]
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return math.comb(counts[0] + int(expr.exp) - 1, counts[0] - 1)
    return math.prod(counts) if expr.is_Mul else max(sum(counts), 1)
