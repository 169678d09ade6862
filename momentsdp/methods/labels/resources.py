"""Find the states of which less, or more, is provably never worse: a clock, a load, the fuel that is left.

Then a label that costs no more and has no worse resources can do all that another can, and dominates it.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from momentsdp.arithmetic.intervals import INTERVALS, Range
from momentsdp.arithmetic.nodes import Node
from momentsdp.arithmetic.program import program_of
from momentsdp.problem.problem import Problem, largest_set
from momentsdp.problem.transitions import stage_of

# How a value moves as a state rises, as bits: it may rise, it may fall.
RISES, FALLS, EITHER = 1, 2, 3
MOST_CANDIDATES, FEWEST_VALUES = 5, 16
_RISING = {"add", "min", "max", "snap", "floor", "sign", "is_positive", "is_nonnegative", "exp", "tanh", "atan"}


def _times(trend: int, factor: Range) -> int:
    flipped = (trend & RISES) << 1 | (trend & FALLS) >> 1
    return trend * bool(np.any(factor.high > 0)) | flipped * bool(np.any(factor.low < 0))


def _trends(ranges: Mapping[Node, Range], name: str) -> dict[Node, int]:
    trends: dict[Node, int] = {}
    minus = Range(-1.0, -1.0)
    for node in ranges:
        if name not in node.names or node.op == "input":
            trends[node] = RISES * (name in node.names)
            continue
        op, args, parts = node.op, node.args, [trends[one] for one in node.args]
        if op in _RISING or (op == "where" and not parts[0]):
            trend = int(np.bitwise_or.reduce(parts))
        elif op == "where" and not (parts[1] or parts[2]):
            trend = _times(parts[0], INTERVALS["add"](ranges[args[1]], INTERVALS["neg"](ranges[args[2]])))
        elif op == "mul" or (op == "div" and not parts[1]):
            trend = _times(parts[0], ranges[args[1]]) | _times(parts[1], ranges[args[0]])
        elif op in ("power", "abs"):
            trend = parts[0] if op == "power" and node.payload % 2 else _times(parts[0], ranges[args[0]])
        else:
            trend = _times(parts[0], minus) if op == "neg" else parts[0] if op == "within" else EITHER
        trends[node] = trend
    return trends


def resources_of(problem: Problem) -> list[int] | None:
    """For each state: 1 if less is better, -1 if more is, or 0 for a key, which labels must share.

    None if a state that is not exact is no resource.
    """
    layout, count, box = stage_of(problem), problem.state_count, problem.declared_box(from_initial=False)
    candidates = [
        column
        for column, state in enumerate(problem.states)
        if not (state.angle or column in layout.on_sets or (state.finite and largest_set(state) < FEWEST_VALUES))
        and (state.finite or not getattr(state.domain, "integer", False))
    ]
    candidates = sorted(candidates, key=lambda column: column not in problem.drifting)[:MOST_CANDIDATES]
    # Each formula that a better state must not raise.
    worse: list[list[Node]] = []
    ranges: list[dict[Node, Range]] = []
    for terminal, stages in ((False, np.arange(problem.horizon)), (True, problem.horizon)):
        cost, rules = problem.cost_and_constraints(terminal)
        worse.append([cost.expr, *(-one.expr for one in rules), *(one.expr for one in rules if one.equality)])
        program = program_of((*worse[-1], *layout.next * (not terminal)))
        found = program.trace(INTERVALS, problem.boxes(box, stages, terminal).inputs(program))
        ranges.append(dict(zip(program.nodes, found, strict=True)))
    trends = {column: [_trends(one, problem.names[column]) for one in ranges] for column in candidates}

    def may_be(column: int, side: int) -> bool:
        """The wall on its better side must never bind."""
        following, wrong = ranges[0][layout.next[column]], FALLS if side > 0 else RISES
        wall, end = (box.lower, following.low) if side > 0 else (box.upper, following.high)
        costs = (own[one] for own, formulas in zip(trends[column], worse, strict=True) for one in formulas)
        return bool((side * end >= side * wall[column, 1:]).all()) and not any(one & wrong for one in costs)

    best = None
    for sides in product(*([0, *(side for side in (1, -1) if may_be(column, side))] for column in candidates)):
        signs = [dict(zip(candidates, sides, strict=True)).get(column, 0) for column in range(count)]
        is_kept = all(
            not trends[column][0][following] & {0: EITHER, 1: FALLS, -1: RISES}[signs[column] * sign]
            for column in candidates
            if signs[column]
            for following, sign in zip(layout.next, signs, strict=True)
        )
        if is_kept and all(signs[one] for one in problem.drifting) and (not best or signs.count(0) < best.count(0)):
            best = signs
    return best
