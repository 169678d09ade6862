"""Between the columns that the library computes with and the names that users know."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.errors import OptionError, quote, suggestion
from momentsdp.frontend.model.declarations import label_position
from momentsdp.frontend.model.document import plain_numbers
from momentsdp.frontend.model.statement import Statement, is_helper
from momentsdp.lowering.legend import Weights
from momentsdp.problem.members import settle_on_set
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory

Plan = dict[str, list[float]]


def shown_rows(problem: Problem, columns: Floats) -> dict[str, Floats]:
    """From (columns, N + 1) values to the user's names: a chosen start in its state, and a design as one value."""
    stated, rows = problem.stated, {}
    for name in stated.shown:
        column = problem.column_of[name]
        row = columns[column, : None if column < problem.state_count else -1].copy()
        if name in stated.starts:
            row[0] = columns[problem.column_of[stated.starts[name]], 0]
        rows[name] = row[:1] if name in stated.designs else row
    return rows


def named_plan(problem: Problem, plan: Trajectory) -> Plan:
    columns = np.zeros((len(problem.names), problem.horizon + 1))
    columns[: problem.state_count], columns[problem.state_count :, :-1] = plan.states, plan.controls
    rows = shown_rows(problem, columns)
    return {
        name: plain_numbers(row) if problem.finite[problem.column_of[name]] else (row + 0.0).tolist()
        for name, row in rows.items()
    }


def with_labels(stated: Statement, plan: Mapping[str, Any]) -> dict[str, Any]:
    """For lists, single values or arrays. In an array, no value is None."""

    def shown(labels: tuple[str, ...], values: Any) -> Any:
        texts = np.array([*labels, None], object)[np.nan_to_num(values, nan=len(labels)).astype(np.intp)]
        return texts.tolist() if isinstance(values, list) else texts

    return {name: shown(stated.labels[name], one) if name in stated.labels else one for name, one in plan.items()}


def as_numbers(stated: Statement, name: str, given: Any, place: str) -> Floats:
    """Any shape of numbers or labels. None is NaN."""
    if (labels := stated.labels.get(name)) and (items := np.asarray(given)).dtype.kind in "OUT":
        items = np.asarray(given, object)
        values = {one: label_position(place, one, labels) for one in set(items.flat) if isinstance(one, str) and one}
        given = np.frompyfunc(lambda one: values.get(one) if isinstance(one, str) else one, 1, 1)(items)
    return np.array(given, float)


def by_element(given: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """A vector may be given whole: by its elements' names, or with them along the last axis."""
    by_name: dict[str, Any] = {}
    for key, value in given.items():
        elements = [name for name in names if name.startswith(f"{key}[")]
        if elements and hasattr(value, "keys") and {f"{key}[{one}]" for one in value.keys()} <= set(elements):  # noqa: SIM118
            by_name |= {f"{key}[{one}]": row for one, row in value.items()}
        elif elements and np.shape(value)[-1:] == (len(elements),) and not isinstance(value, Mapping):
            array = np.asarray(value, object if isinstance(value, list | tuple) else None)
            by_name |= dict(zip(elements, np.moveaxis(array, -1, 0), strict=True))
        elif elements:
            raise OptionError(f"{quote(key)}: expected values of {', '.join(elements[:20])}, not {quote(value)}")
        else:
            by_name[_element_name(key, names)] = value
    return by_name


def _element_name(key: Any, names: Sequence[str]) -> str:
    """An element's symbol has its position, where the plan may have its name."""
    vector, _, position = str(key).removesuffix("]").partition("[")
    elements = [name for name in names if name.startswith(f"{vector}[")] if position.isdecimal() else []
    is_position = elements and int(position) < len(elements) and not (isinstance(key, str) and key in names)
    return elements[int(position)] if is_position else str(key)


def named_values(stated: Statement, what: str, given: Any, names: Sequence[str]) -> dict[str, Floats]:
    """Some of these names, with numbers for their labels."""
    if not hasattr(given, "keys"):
        raise OptionError(f"{what}: expected a dictionary by name, not {quote(given)}")
    values = {}
    for name, value in by_element(given, names).items():
        if name not in names:
            known = suggestion(name, names) or f" It takes {', '.join(names[:20]) or 'none'}."
            raise OptionError(f"{what}: {quote(name)} is not {'a state' if what == 'state' else 'known'}.{known}")
        try:
            values[name] = as_numbers(stated, name, value, f"{what}: {name}")
        except (TypeError, ValueError):
            values[name] = np.array(np.nan)
        if not np.isfinite(values[name]).all():
            raise OptionError(f"{what}: expected finite values of {name}, not {quote(value)}")
    return values


def named_means(problem: Problem, means: Floats) -> Plan:
    return {name: row.tolist() for name, row in shown_rows(problem, means).items()}


def named_weights(problem: Problem, weights: Mapping[str, Sequence[Weights]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each finite variable's distribution at each stage, and the members that it is over."""
    distributions, supports = {}, {}
    for variable in (*problem.stated.states, *problem.stated.controls):
        if variable.name in weights and not is_helper(variable.name):
            by_stage = {}
            for run in (*weights[variable.name], *weights.get(problem.stated.starts.get(variable.name, ""), ())[::-1]):
                members = plain_numbers(run.members if len(variable.names) > 1 else run.members[:, 0])
                is_start = not any(run is one for one in weights[variable.name])
                pairs = zip(run.stages.tolist(), run.values.tolist(), strict=True)
                by_stage.update({stage: (row, members) for stage, row in pairs if stage == 0 or not is_start})
            ordered = [by_stage[stage] for stage in sorted(by_stage)][
                : 1 if variable.name in problem.stated.designs else None
            ]
            distributions[variable.name], supports[variable.name] = map(list, zip(*ordered, strict=True))
    return distributions, supports


def state_columns(problem: Problem, stage: int, given: Any, usual: Floats) -> tuple[Floats, tuple[int, ...]]:
    """One state or many as (states, points), and the shape that the answer should have.

    Design variables and what the model remembers (earlier values, dwell times, totals) are taken from `usual`.
    """
    names = [one.name for one in problem.states if not is_helper(one.name) and one.name not in problem.stated.designs]
    try:
        if isinstance(given, Mapping) or (hasattr(given, "iloc") and set(given.keys()) == set(names)):
            by_name = named_values(problem.stated, "state", given, names)
            array = np.stack(np.broadcast_arrays(*(by_name[name] for name in names)), -1) if names else np.zeros(0)
        else:
            array = np.asarray(given)
            array = array[..., None] if len(names) == 1 and array.ndim < 2 else array
            if array.dtype.kind in "OU" and problem.stated.labels:
                items = np.asarray(given, object).reshape(array.shape)
                rows = zip(names, np.moveaxis(items, -1, 0), strict=True)
                array = np.stack([as_numbers(problem.stated, name, row, f"state: {name}") for name, row in rows], -1)
        array = array.astype(float)
    except (KeyError, TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape[-1:] != (len(names),) or not np.isfinite(array).all():
        raise OptionError(
            f"state: expected finite values of {', '.join(names)}, by name or in that order, not {quote(given)}"
        )
    columns = np.repeat(usual[:, None], int(np.prod(array.shape[:-1])), axis=1)
    columns[[problem.column_of[name] for name in names]] = array.reshape(columns.shape[1], len(names)).T
    for column, state in enumerate(problem.states):
        if state.finite and not (stage == 0 and state.name in problem.stated.starts):
            members, matched = settle_on_set(state, stage, columns[column])
            if not matched.all():
                raise OptionError(
                    f"state: {columns[column][~matched][0]:g} is not in the set of {state.name} at t = {stage}"
                )
            columns[column] = members
    return columns, array.shape[:-1]


def named_controls(
    problem: Problem, controls: Floats, shape: tuple[int, ...], names: Sequence[str] | None = None
) -> dict[str, Any]:
    named = {}
    for name, row in zip(problem.names[problem.state_count :] if names is None else names, controls, strict=False):
        if not is_helper(name):
            is_whole = problem.finite[problem.column_of[name]] or problem.lattices.get(name) == 1
            named[name] = row.reshape(shape) if shape else (plain_numbers(row) if is_whole else row.tolist())[0]
    return with_labels(problem.stated, named)
