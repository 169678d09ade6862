"""What a model remembers (earlier values, dwell times, totals), from what really happened."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentsdp.api.naming import named_values
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arrays import Floats
from momentsdp.errors import OptionError
from momentsdp.frontend.model.statement import BEGUN, FiniteSets, is_helper
from momentsdp.problem.members import MEMBER_TOLERANCE, nearest_members
from momentsdp.problem.problem import Problem, members_of
from momentsdp.problem.replay import Trajectory


def remembered(problem: Problem, stage: int, columns: Any, helpers: Sequence[str], what: str) -> dict[str, Any]:
    """The next values of these helper states. A finite one is a member, unless a counter has passed its end."""
    values, following = problem.values(stage, columns), {}
    for name in helpers:
        state = problem.states[problem.column_of[name]]
        following[name] = value = evaluate(state.next.expr, values)
        if isinstance(state.domain, FiniteSets):
            source = problem.owners[problem.column_of.get(state.next.expr.payload, problem.column_of[name])]
            domains = [one for one in (state.domain, source.domain) if isinstance(one, FiniteSets)]
            members = np.unique(np.concatenate([members_of(one).floats for one in domains]))
            index, distance, _ = nearest_members(members, value, state.angle)
            if name in problem.stated.memory.values() and np.any(
                is_off := distance > MEMBER_TOLERANCE * (1 + abs(value))
            ):
                raise OptionError(f"{what}: {np.extract(is_off, value)[0]:g} is not in the set of {source.name}")
            following[name] = members[index]
    return following


def with_history(
    problem: Problem, stage: int, states: Floats, shape: tuple[int, ...], history: Any, plan: Trajectory | None
) -> tuple[Floats, tuple[int, ...]]:
    """The states' helpers, led through the history. What it does not reach or name is as in the plan.

    A history that reaches back before t = 0 takes the place of `before`.
    """
    stated, count = problem.stated, problem.state_count
    filled = {key: one for key, one in history.items() if np.size(one)} if hasattr(history, "keys") else history
    given = named_values(stated, "history", filled, stated.shown)
    given = {name: np.moveaxis(np.atleast_1d(rows), 0, -1) for name, rows in given.items()}
    try:
        whole = np.broadcast_shapes(shape, *(rows.shape[:-1] for rows in given.values()))
    except ValueError:
        raise OptionError("history: each earlier value must have the shape of the states, or be one value") from None
    states = np.array([np.broadcast_to(row.reshape(shape), whole).ravel() for row in states]).reshape(
        count, int(np.prod(whole))
    )
    lasting = {*stated.memory.values(), *(one for dwell in stated.dwells for one in dwell.states if one[:5] == "wait(")}
    lasting.add(BEGUN)
    helpers = [one.name for one in problem.states if is_helper(one.name)]
    length = max((rows.shape[-1] for rows in given.values()), default=0)
    if lasting.issuperset(helpers):
        stays = (stay for dwell in stated.dwells for stay in dwell.stays.values())
        length = min(length, 1 + max([0, *stays, *(lag for _, lag in stated.memory)]))

    any_controls: Any = [] if plan else problem.declared_box().lower[count:, 0].clip(-1e9, None)

    def usual(at: int) -> list[Any]:
        at = min(max(at, 0), problem.horizon - 1)
        return [*plan.states[:, at], *plan.controls[:, at]] if plan else [*problem.initial, *any_controls]

    carried = {name: usual(stage - length)[problem.column_of[name]] for name in helpers}
    for at in range(stage - length, stage):
        columns = usual(at)
        values = {name: rows[..., at - stage] for name, rows in given.items() if rows.shape[-1] >= stage - at}
        if at == stage - length < 0:  # as with `before`, the oldest value has lasted for ever
            carried |= {helper: values[name] for (name, _), helper in stated.memory.items() if name in values}
            carried |= {name: 0.0 for name in lasting & carried.keys() if name[:5] == "wait("}
        for name, value in (values | carried).items():
            columns[problem.column_of[name]] = value
        has_begun = int(at <= 0 and stage - length < 0 and problem.horizon > 1)
        moving = [name for name in helpers if at >= 0 or name in lasting]
        carried |= remembered(problem, max(at, 0), columns, [name for name in moving if name not in lasting], "history")
        carried |= remembered(
            problem, max(at, has_begun), columns, [name for name in moving if name in lasting], "history"
        )
    for name, value in carried.items() if length else ():
        states[problem.column_of[name]] = np.broadcast_to(value, whole).ravel()
    return states, whole
