"""all_different becomes a flag for each value: taken' = taken + [u == value], which must not pass 1."""

from functools import reduce

import numpy as np

from momentsdp.arithmetic.nodes import ZERO, add, compare, multiply, variable
from momentsdp.errors import ModelError
from momentsdp.frontend.language import limits
from momentsdp.frontend.model.statement import HELPER_MARK, Constraint, FiniteSets, Formula, State
from momentsdp.frontend.passes.domains import member_node
from momentsdp.frontend.passes.draft import Draft


def flag_values(draft: Draft) -> Draft:
    horizon, flags, rules = draft.statement.horizon, [], []
    two = FiniteSets([np.array([[0.0], [1.0]])], np.zeros(horizon + 1, np.intp))
    for name, controls in draft.orderings.items():
        key, domains = f"controls.{name}.all_different", [one.domain for one in controls]
        sets = [one for one in domains if isinstance(one, FiniteSets)]
        if len(sets) < len(domains):
            raise ModelError(f"{key}: it needs a finite control; give {name} values, or an integer min and max")
        if controls[0].angle and len(sets[0].sets) > 1:
            raise ModelError(f"{key}: an angle needs the same values at every stage")
        members = np.unique(np.concatenate([members for one in sets for members in one.sets]), axis=0)
        limits.require_within(key, "its values times its elements", len(members) * len(controls), limits.VARIABLES)
        limits.require_within(key, "its values times the horizon", len(members) * horizon, limits.VARIABLES_BY_STAGES)
        for member in members.tolist():
            shown, values = ", ".join(f"{one:.17g}" for one in member), [member_node(sets[0], one) for one in member]
            flag = f"taken({name}, {shown}){HELPER_MARK}"
            hits = (
                reduce(
                    multiply, (compare(variable(part), "==", to) for part, to in zip(one.names, values, strict=True))
                )
                for one in controls
            )
            following = Formula(key, f"{name} takes {shown} at most once", add(variable(flag), *hits))
            flags.append(State(flag, (flag,), two, False, ZERO, following))
            rules.append(Constraint(key, following.text, 1 - following.expr, False))
    return draft.with_states(flags).changed(constraints=(*draft.statement.constraints, *rules)) if flags else draft
