"""Everything that a model holds, as written: what is saved and shown, and what the passes start from."""

import copy
import math
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.constants import whole_value
from momentsdp.frontend.language.labels import Labels
from momentsdp.frontend.model.data import Data, constant_of, read_data, unpacked
from momentsdp.frontend.model.declarations import Declaration, checked_name, declare
from momentsdp.frontend.model.stage_index import StageIndex, distinct_texts
from momentsdp.frontend.model.written import (
    Given,
    Rule,
    Written,
    expression,
    expressions,
    is_list,
    items_of,
    relations,
    scalar,
)

INTEGRATORS = ("rk4", "euler", "exact", "stiff")

# A model without an end is checked, and its differential equation surveyed, as one with so many stages.
ENDLESS, STAND_IN_STAGES = "infinite", 1000
T = TypeVar("T")


@dataclass(eq=False)
class Source:
    """What its dictionaries and lists hold is never changed, only replaced."""

    name: str
    horizon: int
    maximize: bool = False
    parameters: dict[str, Written | Data] = field(default_factory=dict)
    tables: dict[str, Data] = field(default_factory=dict)
    definitions: dict[str, Given] = field(default_factory=dict)
    variables: dict[str, Declaration] = field(default_factory=dict)
    stage_cost: Written = field(default=expression("stage_cost", 0))
    terminal_cost: Written = field(default=expression("terminal_cost", 0))
    running_cost: Written | None = None
    step: Written | None = None
    integrator: str | None = None
    substeps: Written | None = None
    constraints: list[Written] = field(default_factory=list)
    terminal_constraints: list[Written] = field(default_factory=list)
    is_endless: bool = False
    discount: Written | None = None
    average: bool = False
    index: StageIndex | None = None
    is_measured: bool = False
    """Whether the initial state is a reading, which may lie outside its limits."""
    files: dict[str, Path] = field(default_factory=dict)
    """The absolute path of each file that was read, by the key that names it; "model" is the model file itself."""

    def __post_init__(self) -> None:
        self.labels = Labels()  # not a field, since nothing is derived from it
        self.symbols: dict[str, Any] = {}  # the user's own, by the name of the control that stands for each
        self._derived: tuple[list[Any], dict[Any, Any]] = [], {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_derived": ([], {})}

    def derived(self, key: Any, compute: Callable[[], T]) -> T:
        """The result of `compute`, which is kept for as long as the model stays the same."""
        contents, (before, results) = list(self._contents()), self._derived
        if len(contents) != len(before) or not all(map(operator.is_, contents, before)):
            results = {}
            self._derived = contents, results
        if key not in results:
            results[key] = compute()
        return results[key]

    def _contents(self) -> Iterator[Any]:
        for one in fields(self):
            value = getattr(self, one.name)
            yield one
            yield from (
                (*value, *value.values()) if isinstance(value, dict) else value if isinstance(value, list) else [value]
            )

    def copy(self) -> "Source":
        twin = copy.copy(self)
        vars(twin).update({name: value.copy() for name, value in vars(self).items() if isinstance(value, dict | list)})
        twin._derived = self._derived
        return twin

    def names(self) -> set[str]:
        """The names that expressions can use."""
        symbols = (name for variable in self.variables.values() for name in variable.symbol_names)
        return {*self.parameters, *self.tables, *self.definitions, *symbols}

    def settable_names(self) -> list[str]:
        """What `with_values` takes, with the elements of each state whose size is a plain number."""
        names = [*self.parameters, *self.tables]
        for state in (one for one in self.variables.values() if one.is_state):
            size = getattr(state.formulas.get("size"), "literal", None) or 0
            names += [state.name, *map(state.element, range(min(int(size), limits.VARIABLES)))]
        return names

    def new_name(self, section: str, name: Any) -> str:
        name = checked_name(section, name)
        self._require_unused(section, [name])
        return name

    def set_parameter(self, name: str, value: Any) -> None:
        key = f"parameters.{name}"
        value = unpacked(key, value)
        self.parameters[name] = read_data(key, name, value, 2) if is_list(value) else expression(key, value)

    def set_table(self, name: str, values: Any) -> None:
        key = f"tables.{name}"
        table = read_data(key, name, unpacked(key, values), limits.AXES)
        if table.shape == (0,):
            raise ModelError(f"{key}: the table is empty")
        self.tables[name] = table

    def set_definition(self, name: str, value: Any) -> None:
        self.definitions[name] = expressions(f"definitions.{name}", value, condition=True)

    def add_variable(self, section: str, name: str, keywords: dict[str, Any]) -> Declaration:
        declaration = declare(section, name, keywords)
        self._require_unused(declaration.key, [declaration.name, *(declaration.components or ())])
        for word, names in (("names", declaration.names), ("labels", declaration.labels)):
            for key, axis, order in self.labels.declare(f"{declaration.key}.{word}", names) if names else ():
                stored: Any = getattr(self, key.partition(".")[0])
                stored[key.partition(".")[2]] = stored[key.partition(".")[2]].taken(axis, order)
        self.variables[declaration.name] = declaration
        return declaration

    def set_objective(self, stage: Any, terminal: Any, running: Any, maximize: bool) -> None:
        costs = scalar("stage_cost", stage), scalar("terminal_cost", terminal)
        self.running_cost = None if running is None else scalar("running_cost", running)
        self.stage_cost, self.terminal_cost = costs
        self.maximize = maximize

    def set_weights(self, discount: Any, average: Any) -> None:
        if not isinstance(average, bool):
            raise ModelError(f"average: expected true or false, not {quote(average)}")
        self.discount, self.average = None if discount is None else expression("discount", discount), average

    @property
    def needs_policy(self) -> bool:
        return self.is_endless or any(one.section == "noises" or one.law for one in self.variables.values())

    def set_integration(self, step: Any, integrator: Any, substeps: Any) -> None:
        """None leaves a setting as it is."""
        if integrator is not None and not (isinstance(integrator, str) and integrator in INTEGRATORS):
            raise ModelError(f'integrator: expected "rk4", "euler", "exact" or "stiff", not {quote(integrator)}')
        self.step, self.substeps, self.integrator = (
            self.step if step is None else expression("step", step),
            self.substeps if substeps is None else expression("substeps", substeps),
            integrator or self.integrator,
        )

    def add_constraints(self, key: str, given: Iterable[Any], name: Any = None, penalty: Any = None) -> None:
        existing = getattr(self, key)
        place = f"{key}[{len(existing)}]"
        if name is not None:
            (name,) = distinct_texts(f"{place}.name", [name], "name")
            if any(getattr(one, "name", None) == name for one in (*self.constraints, *self.terminal_constraints)):
                raise ModelError(f"{place}.name: the name {quote(name)} is used twice")
        items = enumerate(_flat(given), start=len(existing))
        added = [one for at, item in items for one in relations(f"{key}.{name}" if name else f"{key}[{at}]", item)]
        price = None if penalty is None else expression(f"{added[0].key if added else place}.penalty", penalty)
        existing.extend([Rule(one.key, one.text, one.tree, name, price) for one in added] if name or price else added)

    def _require_unused(self, key: str, names: list[str]) -> None:
        components = {name for one in self.variables.values() if one.components for name in one.components}
        for name in names:
            if any(
                name in taken for taken in (components, self.parameters, self.tables, self.definitions, self.variables)
            ):
                raise ModelError(f"{key}: the name {quote(name)} is used twice")
            components.add(name)


def _flat(given: Iterable[Any]) -> Iterator[Any]:
    for item in given:
        yield from _flat(items_of(item)) if is_list(item) else [item]


def new_source(horizon: Any, name: Any) -> Source:
    if not isinstance(name, str):
        raise ModelError(f"name: expected text, not {quote(name)}")
    if isinstance(horizon, str | float) and horizon in (ENDLESS, math.inf):
        return Source(name, STAND_IN_STAGES, is_endless=True)
    if isinstance(horizon, str) and horizon.strip().isalpha():
        raise ModelError(f'horizon: expected a whole number of at least 1, or "infinite"; not {quote(horizon)}')
    stages = (
        horizon if isinstance(horizon, numbers.Integral) else whole_value(constant_of(expression("horizon", horizon)))
    )
    if isinstance(horizon, bool) or stages is None or stages < 1:
        raise ModelError(f"horizon: expected a whole number of at least 1, not {quote(horizon)}")
    limits.require_within("horizon", "the number of stages", int(stages), limits.HORIZON)
    return Source(name, int(stages))
