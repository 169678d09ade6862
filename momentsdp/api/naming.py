"""Between the columns that the library computes with and the names that users know."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.errors import OptionError, quote, suggestion
from momentsdp.model.document import plain_numbers
from momentsdp.passes.normal_form import HIDDEN_MARK
from momentsdp.relaxations.base import Weights
from momentsdp.stages.problem import Problem
from momentsdp.stages.replay import Trajectory
from momentsdp.stages.transitions import settle_on_set

Plan = dict[str, list[float]]


def _visible(problem: Problem) -> list[tuple[int, str]]:
    return [(column, name) for column, name in enumerate(problem.names) if not name.endswith(HIDDEN_MARK)]


def named_plan(problem: Problem, plan: Trajectory) -> Plan:
    rows = [*plan.states, *plan.controls]
    return {
        name: plain_numbers(rows[column]) if problem.finite[column] else (rows[column] + 0.0).tolist()
        for column, name in _visible(problem)
    }


def named_means(problem: Problem, means: Floats) -> Plan:
    return {
        name: means[column, : None if column < problem.state_count else -1].tolist()
        for column, name in _visible(problem)
    }


def named_weights(problem: Problem, weights: Mapping[str, Sequence[Weights]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each finite variable's distribution at each stage, and the members that it is over."""
    distributions, supports = {}, {}
    for variable in (*problem.stated.states, *problem.stated.controls):
        if variable.name in weights:
            by_stage = {}
            for run in weights[variable.name]:
                members = plain_numbers(run.members if len(variable.symbols) > 1 else run.members[:, 0])
                by_stage.update(
                    {stage: (row, members) for stage, row in zip(run.stages.tolist(), run.values.tolist(), strict=True)}
                )
            ordered = [by_stage[stage] for stage in sorted(by_stage)]
            distributions[variable.name], supports[variable.name] = map(list, zip(*ordered, strict=True))
    return distributions, supports


def state_columns(problem: Problem, stage: int, given: Any) -> tuple[Floats, tuple[int, ...]]:
    """One state or many as (states, points), and the shape that the answer should have."""
    names = problem.names[: problem.state_count]
    try:
        if isinstance(given, Mapping):
            by_name = {str(name): value for name, value in given.items()}
            for name in by_name.keys() - set(names):
                raise OptionError(f"state: {quote(name)} is not a state.{suggestion(name, names)}")
            array = np.stack(np.broadcast_arrays(*(by_name[name] for name in names)), -1) if names else np.zeros(0)
        else:
            array = np.asarray(given)
            array = array[..., None] if len(names) == 1 and array.ndim < 2 else array
        array = array.astype(float)
    except (KeyError, TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape[-1:] != (len(names),) or not np.isfinite(array).all():
        raise OptionError(
            f"state: expected finite values of {', '.join(names)}, by name or in that order, not {quote(given)}"
        )
    columns = array.reshape(int(np.prod(array.shape[:-1])), len(names)).T.copy()
    for column, state in enumerate(problem.states):
        if state.finite:
            members, matched = settle_on_set(state, stage, columns[column])
            if not matched.all():
                raise OptionError(
                    f"state: {columns[column][~matched][0]:g} is not in the set of {state.name} at t = {stage}"
                )
            columns[column] = members
    return columns, array.shape[:-1]


def named_controls(problem: Problem, controls: Floats, shape: tuple[int, ...]) -> dict[str, Any]:
    named = {}
    for column, name in _visible(problem)[problem.state_count :]:
        row = controls[column - problem.state_count]
        named[name] = (
            row.reshape(shape) if shape else (plain_numbers(row) if problem.finite[column] else row.tolist())[0]
        )
    return named
