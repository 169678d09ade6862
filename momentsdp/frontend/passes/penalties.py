"""Soft limits become costs: a penalty times the miss."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from momentsdp.arithmetic.nodes import STAGE, ZERO, Node, add, compare, maximum, where
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.errors import ModelError, quote
from momentsdp.frontend.model.statement import Constraint, Formula
from momentsdp.frontend.passes.draft import Draft, with_cost
from momentsdp.frontend.passes.stage_values import by_stage


class Soft(NamedTuple):
    """A constraint of t = 0..N-1, or of t = N; a state's limit is both, but for t = 0."""

    constraint: Constraint
    penalty: Formula
    in_stages: bool
    at_the_end: bool


def miss_of(constraint: Constraint) -> Node:
    return abs(constraint.expr) if constraint.equality else maximum(-constraint.expr, 0)


def charge(draft: Draft, softs: Sequence[Soft]) -> Draft:
    stated = draft.statement
    for penalty, stages in dict.fromkeys((one.penalty, stated.horizon + one.at_the_end) for one in softs):
        _require_no_reward(penalty, stated.series, stages)

    def paid(own: Formula, is_end: bool) -> Formula:
        due = [one for one in softs if (one.at_the_end if is_end else one.in_stages)]
        terms = [
            (where(compare(STAGE, ">", 0), one.penalty.expr, ZERO) if one.at_the_end > is_end else one.penalty.expr)
            * miss_of(one.constraint)
            for one in due
        ]
        total = -add(*terms) if stated.maximize else add(*terms)
        return with_cost(own, Formula(due[0].penalty.key, "penalties", total)) if due else own

    return draft.changed(stage_cost=paid(stated.stage_cost, False), terminal_cost=paid(stated.terminal_cost, True))


def _require_no_reward(penalty: Formula, series: Mapping[str, Numbers], stages: int) -> None:
    values = by_stage(penalty.expr, series, stages if penalty.expr.names else 1)
    if (is_wrong := ~(np.isfinite(values) & (values >= 0))).any():
        place = f" at t = {is_wrong.argmax()}" * bool(penalty.expr.names)
        found = f"{quote(penalty.text)} is {values[is_wrong][0]:g}{place}"
        raise ModelError(f"{penalty.key}: a penalty cannot be negative or infinite, and {found}")
