"""Constraints as written, with their chains, vectors and loops, to one scalar constraint for each element."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from momentsdp.arithmetic.nodes import Node, call
from momentsdp.frontend.language.elaboration import Loops
from momentsdp.frontend.language.limits import BadExpression
from momentsdp.frontend.language.printer import spoken_name, to_text
from momentsdp.frontend.language.syntax import LOOPS, Syntax
from momentsdp.frontend.model.declarations import Declaration
from momentsdp.frontend.model.scope import Scope
from momentsdp.frontend.model.statement import Constraint
from momentsdp.frontend.model.written import Written, blamed_on, leaves, require_relation


def constraints_of(written: Written, scope: Scope, allowed: frozenset[str]) -> list[Constraint]:
    scope.begin(written)
    with blamed_on(written.key, written.text):
        found = list(_relations(written.tree, {}, scope, ""))
    constraints = [
        Constraint(written.key + place, written.text if len(found) == 1 and not place else text, expr, equality)
        for place, text, expr, equality in found
    ]
    for constraint in constraints:
        scope.restricted(constraint, allowed)
    return constraints


def _relations(tree: Syntax, loops: Loops, scope: Scope, place: str) -> Iterator[tuple[str, str, Node, bool]]:
    """The element's place, its text, its expression, and whether it is an equality."""
    scope.workshop.spend(1)
    if tree.kind == "name":
        if tree.detail in loops or tree.detail not in scope.source.definitions:
            raise BadExpression("a constraint needs <=, >= or ==")
        for definition in leaves(scope.source.definitions[tree.detail]):
            require_relation(definition.tree)
            yield from _relations(definition.tree, {}, scope, place + "".join(definition.key.partition("[")[1:]))
    elif tree.kind in LOOPS:
        for at, inner in enumerate(scope.rounds(tree.parts[1:], loops)):
            yield from _relations(tree.parts[0], inner, scope, f"{place}[{at}]")
    elif tree.kind != "chain":
        for at, part in enumerate(tree.parts):
            yield from _relations(part, loops, scope, f"{place}[{at}]" if tree.kind == "list" else place)
    else:
        sides = [(part.text, scope.beside(tree, None, part, loops)) for part in tree.parts]
        counters = ", ".join(f"{name} = {_shown(value)}" for name, value in loops.items())
        for ((left_text, left), (right_text, right)), sign in zip(pairwise(sides), tree.detail, strict=True):
            larger, smaller = (right, left) if sign == "<=" else (left, right)
            text = f"{left_text} {sign} {right_text}"
            margins = scope.workshop.array(scope.workshop.each(Node.__sub__, larger, smaller))
            beside = scope.variables_in(tree) if margins.ndim == 1 else []
            names = next((one.names for one in beside if len(one.names) == margins.size), ())
            for index, expr in np.ndenumerate(margins):
                element = f"[{names[index[0]] if names else ', '.join(map(str, index))}]" if index else ""
                shown = f"({text}){element}" if index else text
                expr = _differing(expr, scope) if sign == "!=" else expr
                yield place + element, f"{shown} for {counters}" if counters else shown, expr, sign == "=="


def _differing(difference: Node, scope: Scope) -> Node:
    """Between continuous quantities there would be no best plan, only ever nearer misses."""

    def is_finite(one: Declaration) -> bool:
        return bool(
            one.values or one.values_by_stage or "integer" in one.flags or one.distribution in ("poisson", "binomial")
        )

    decisions = (one for one in scope.source.variables.values() if not (one.is_state and "initial" in one.formulas))
    for name in () if all(map(is_finite, decisions)) else sorted(difference.names):
        owner = scope.owners.get(scope.lags.get(name, (scope.starts.get(name, name),))[0])
        if scope.kinds[name] != "data" and not (owner and is_finite(owner)):
            raise BadExpression(f"!= is for finite quantities, but {spoken_name(name)} is continuous")
    return -call("is_zero", difference)


def _shown(value: object) -> str:
    return to_text(value, 20) if isinstance(value, Node) else str(value) if isinstance(value, int) else "..."
