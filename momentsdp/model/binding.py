"""Check a model as a whole and give its parameters their values: from `Source` to `Statement`."""

import graphlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from momentsdp.algebra.degree import unknowns_of
from momentsdp.arrays import Floats
from momentsdp.errors import InputWarning, ModelError, quote
from momentsdp.language.functions import names_of, symbol
from momentsdp.model.checks import check_names, check_polynomial
from momentsdp.model.declarations import Declaration
from momentsdp.model.domains import bind_domain, finite_value, initial_value
from momentsdp.model.source import Source
from momentsdp.model.statement import Formula, State, Statement, Variable


def bind(source: Source) -> Statement:
    if not source.variables:
        raise ModelError("controls: the model has no controls and no states")
    _check_all_names(source)
    constants = _constants(source)
    series = _series(source)
    data = {**constants, **series, **source.tables, "t": np.arange(source.horizon + 1.0)}
    variables = [_variable(one, source.horizon, data) for one in source.variables.values()]
    statement = Statement(
        name=source.name,
        horizon=source.horizon,
        maximize=source.maximize,
        constants=constants,
        series=series,
        tables=dict(source.tables),
        states=tuple(one for one in variables if isinstance(one, State)),
        controls=tuple(one for one in variables if not isinstance(one, State)),
        stage_cost=source.stage_cost,
        terminal_cost=source.terminal_cost,
        constraints=tuple(source.constraints),
        terminal_constraints=tuple(source.terminal_constraints),
    )
    unknowns = unknowns_of({one.symbols[0]: one.angle for one in variables if not one.finite})
    for formula in (source.stage_cost, *source.constraints, *_terminal_formulas(source)):
        check_polynomial(formula, unknowns)
    for state in statement.states:
        check_polynomial(state.next, unknowns, as_angle=state.angle)
    return statement


def _terminal_formulas(source: Source) -> list[Formula]:
    return [source.terminal_cost, *source.terminal_constraints]


def _bounds(declaration: Declaration) -> Iterator[Formula]:
    return filter(None, (declaration.lower, declaration.upper))


def _check_all_names(source: Source) -> None:
    scalars = source.scalars()
    data = {*source.parameters, "t"}
    states = {one.name for one in source.variables.values() if one.is_state}
    everything = (source.names() | data) - source.tables.keys()
    constant = list(scalars.values())
    per_stage = [source.stage_cost, *source.constraints]
    for one in source.variables.values():
        constant += [*one.set_formulas(), *filter(None, [one.initial])]
        for bound in _bounds(one):
            check_names(bound, source, data, "a bound takes parameters and t; put the rest in constraints")
        if one.is_state and one.next is None:
            raise ModelError(f"{one.key}: a state needs 'next', its value at the following stage")
        per_stage += filter(None, [one.next])
    for formula in constant:
        check_names(formula, source, set(scalars), "only numbers and single-valued parameters go here")
    for formula in per_stage:
        check_names(formula, source, everything, "")
    for formula in _terminal_formulas(source):
        check_names(formula, source, data | states, "there are no controls at t = N")


def _constants(source: Source) -> dict[str, Any]:
    scalars = source.scalars()
    needs = {name: names_of(value.expr) & scalars.keys() for name, value in scalars.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise ModelError(f"parameters.{cycle[0]}: it is defined by itself ({' -> '.join(cycle)})") from None
    constants: dict[str, Any] = {}
    for name in order:
        constants[name] = np.float64(finite_value(scalars[name], {**constants, **source.tables}))
    return constants


def _series(source: Source) -> dict[str, Floats]:
    horizon = source.horizon
    at_the_end = _terminal_formulas(source)
    at_the_end += [bound for one in source.variables.values() if one.is_state for bound in _bounds(one)]
    series = {}
    for name, values in source.parameters.items():
        if isinstance(values, Formula):
            continue
        user = next((one for one in at_the_end if name in names_of(one.expr)), None)
        if len(values) != horizon + 1 and (user or len(values) != horizon):
            wanted = f"{horizon + 1}, since {user.key} uses it at t = N" if user else f"{horizon}"
            raise ModelError(f"parameters.{name}: it has {len(values)} values, but the horizon needs {wanted}")
        if len(values) > horizon and not user:
            unused = f"parameters.{name}: the last of its {len(values)} values is not used"
            warnings.warn(f"{unused}; the horizon is {horizon}", InputWarning, stacklevel=1)
        series[name] = values if len(values) > horizon else np.append(values, np.nan)
    return series


def _variable(declaration: Declaration, horizon: int, data: dict[str, Any]) -> Variable:
    domain = bind_domain(declaration, horizon + declaration.is_state, data)
    variable = Variable(declaration.name, tuple(map(symbol, declaration.symbol_names)), domain, declaration.angle)
    if declaration.initial is None or declaration.next is None:
        return variable
    initial = initial_value(variable, finite_value(declaration.initial, data))
    if initial is None:
        key, text = declaration.initial.key, quote(declaration.initial.text)
        raise ModelError(f"{key}: {text} is outside the domain of {declaration.name} at t = 0")
    return State(**vars(variable), initial=initial, next=declaration.next)
