"""The model as users build it."""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy

from momentsdp.arrays import Floats
from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.language import limits
from momentsdp.language.functions import STAGE, symbol
from momentsdp.language.parser import canonical_name
from momentsdp.model import formulas
from momentsdp.model.declarations import Declaration, checked_name, declare
from momentsdp.model.formulas import formula, is_list, number_list
from momentsdp.model.source import Source


class Model:
    """A dynamic program over `horizon` stages. Wherever an expression goes, so does its text."""

    t = STAGE
    """The stage number."""

    def __init__(self, horizon: int, name: str = "") -> None:
        if not isinstance(name, str):
            raise ModelError(f"name: expected text, not {quote(name)}")
        self._source = Source(name, _checked_horizon(horizon))

    @property
    def horizon(self) -> int:
        return self._source.horizon

    @property
    def name(self) -> str:
        return self._source.name

    def parameter(self, name: str, value: Any) -> sympy.Symbol:
        """A number, or a list with one value per stage (N, or N + 1 if it is used at t = N)."""
        name = checked_name("parameters", name)
        self._require_unused("parameters", [name])
        self._source.parameters[name] = _parameter_value(name, value)
        return symbol(name)

    def table(self, name: str, values: Any) -> sympy.IndexedBase:
        """A list to index, from 0, by an expression of finite variables."""
        name = checked_name("tables", name)
        self._require_unused("tables", [name])
        self._source.tables[name] = _table_value(name, values)
        return sympy.IndexedBase(name, real=True)

    def state(self, name: str, initial: Any = None, **domain: Any) -> sympy.Symbol:
        """A state. Keywords: values, values_by_stage, integer, min, max, angle, next."""
        return self._add(declare("states", name, {"initial": initial, **domain}))

    def control(self, name: str, **domain: Any) -> Any:
        """A control. Keywords as for a state; with `components`, returns one symbol for each."""
        return self._add(declare("controls", name, domain))

    def dynamics(self, next_values: Mapping[Any, Any]) -> None:
        """Set each given state's value at the next stage."""
        if not isinstance(next_values, Mapping):
            raise ModelError("dynamics: expected a dictionary from each state to its next value")
        variables = self._source.variables
        changes = {}
        for state, expr in next_values.items():
            name = canonical_name(str(state))
            states = [one.name for one in variables.values() if one.is_state]
            if name not in states:
                raise ModelError(f"dynamics: {quote(name)} is not a state.{suggestion(name, states)}")
            changes[name] = replace(variables[name], next=formula(f"states.{name}.next", expr))
        variables.update(changes)

    def minimize(self, stage: Any = 0, terminal: Any = 0) -> None:
        self._set_objective(stage, terminal, maximize=False)

    def maximize(self, stage: Any = 0, terminal: Any = 0) -> None:
        self._set_objective(stage, terminal, maximize=True)

    def require(self, *relations: Any, terminal: bool = False) -> None:
        """Add constraints at t = 0..N-1, or at t = N. For an equality use `sympy.Eq`."""
        key = "terminal_constraints" if terminal else "constraints"
        existing = getattr(self._source, key)
        flat = [one for given in relations for one in (given if is_list(given) else [given])]
        added = [
            formulas.constraints(f"{key}[{position}]", relation)
            for position, relation in enumerate(flat, start=len(existing))
        ]
        existing.extend(constraint for chain in added for constraint in chain)

    def with_values(self, values: Mapping[Any, Any] | None = None, /, **named: Any) -> "Model":
        """A copy with new parameter values, tables or initial states, given by name.

        Its formulas are the same objects, so solving it repeats no symbolic work.
        """
        changed = copy.copy(self)
        source = changed._source = self._source.copy()
        for given, value in {**(values or {}), **named}.items():
            name = canonical_name(str(given))
            if name in source.parameters:
                source.parameters[name] = _parameter_value(name, value)
            elif name in source.tables:
                source.tables[name] = _table_value(name, value)
            elif name in source.settable_names():
                initial = formula(f"states.{name}.initial", value)
                source.variables[name] = replace(source.variables[name], initial=initial)
            else:
                hint = suggestion(name, source.settable_names())
                raise ModelError(f"cannot set {quote(name)}: it is not a parameter, table or state.{hint}")
        return changed

    def save(self, path: Any) -> None:
        """Write a TOML model file that `load` reads back."""
        from momentsdp.model.document import save_source

        save_source(self._source, path)

    def __repr__(self) -> str:
        from momentsdp.model.summary import model_text

        return model_text(self._source)

    def _repr_html_(self) -> str:
        from momentsdp.model.summary import model_html

        return model_html(self._source)

    def _set_objective(self, stage: Any, terminal: Any, maximize: bool) -> None:
        costs = formula("stage_cost", stage), formula("terminal_cost", terminal)
        self._source.stage_cost, self._source.terminal_cost = costs
        self._source.maximize = maximize

    def _add(self, declaration: Declaration) -> Any:
        self._require_unused(declaration.key, [declaration.name, *(declaration.components or ())])
        self._source.variables[declaration.name] = declaration
        symbols = tuple(map(symbol, declaration.symbol_names))
        return symbols if declaration.components else symbols[0]

    def _require_unused(self, key: str, names: list[str]) -> None:
        taken = self._source.names() | set(self._source.variables)
        for name in names:
            if name in taken:
                raise ModelError(f"{key}: the name {quote(name)} is used twice")
            taken.add(name)


def source_of(model: Model) -> Source:
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {quote(model)}; load() reads one from a file")
    return model._source


def _checked_horizon(given: Any) -> int:
    value = given if isinstance(given, numbers.Integral) else formula("horizon", given).expr
    if isinstance(given, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ModelError(f"horizon: expected a whole number of at least 1, not {quote(given)}")
    limits.require_within("horizon", "the number of stages", int(value), limits.HORIZON)
    return int(value)


def _parameter_value(name: str, value: Any) -> Any:
    key = f"parameters.{name}"
    return number_list(key, value) if is_list(value) else formula(key, value)


def _table_value(name: str, values: Any) -> Floats:
    table = number_list(f"tables.{name}", values)
    if len(table) == 0:
        raise ModelError(f"tables.{name}: the table is empty")
    return table
