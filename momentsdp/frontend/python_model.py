"""The model as users build it. SymPy is imported only when a symbol is asked for."""

import copy
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.frontend.language.broadcasting import shape_of
from momentsdp.frontend.language.parser import canonical_name
from momentsdp.frontend.model.data import Data, unpacked
from momentsdp.frontend.model.declarations import Declaration, in_positions, is_law, law_of_start
from momentsdp.frontend.model.python_values import as_meant
from momentsdp.frontend.model.scope import Scope
from momentsdp.frontend.model.source import ENDLESS, Source, new_source
from momentsdp.frontend.model.stage_index import adopted_index, stage_index
from momentsdp.frontend.model.written import Given, expression, expressions, is_list, items_of, scalar
from momentsdp.frontend.what_if import cut_to, in_old_values
from momentsdp.textio.cells import label_among

ELEMENT = re.compile(r"\s*(\w+)\s*\[(.+)\]\s*")


def _symbols(source: Source, name: str, shape: tuple[int, ...] = ()) -> Any:
    from momentsdp.frontend.language.sympy_arrays import Expressions

    return Expressions.declared(name, shape, source.labels) if shape else _symbol(name)


def _symbol(name: str) -> Any:
    from momentsdp.frontend.language.symbolic import symbol
    from momentsdp.frontend.language.sympy_operators import live

    return live(symbol(name))


def _taken(source: Source, key: str, given: Any) -> Any:
    """A value from Python whose positions matter."""
    return as_meant(source.labels.meet(key, given))


class _StageNumber:
    def __get__(self, instance: Any, owner: Any) -> Any:
        return _symbol("t")


class Model:
    """A dynamic program over `horizon` stages. Wherever an expression goes, so does its text.

    `name` is shown in reports. For differential equations, `step` is the length of a stage, `integrator` is "rk4",
    "euler", "exact" or "stiff", and `substeps` is the number of its steps in a stage. `index` labels the stages.
    Stage t counts `discount`**t times. A `horizon` of "infinite" needs a discount, or else the `average` cost.

        model = Model(20, step=0.1)
        x = model.state("x", initial=1)
        u = model.control("u", values=[-1, 0, 1])
        model.dynamics(rate={x: u - x**3})
        model.minimize(running_cost=x**2)

    A vector or a table comes as an array of SymPy expressions, which mixes with NumPy arrays and SymPy matrices.
    """

    t = _StageNumber()
    """The stage number."""

    def __init__(
        self,
        horizon: int | str,
        name: str = "",
        *,
        step: Any = None,
        integrator: str | None = None,
        substeps: Any = None,
        index: Any = None,
        discount: Any = None,
        average: bool = False,
    ) -> None:
        self._source = new_source(as_meant(horizon), name)
        self._source.set_integration(as_meant(step), integrator, as_meant(substeps))
        self._source.set_weights(as_meant(discount), average)
        if index is not None:
            self._source.index = stage_index(index)

    @property
    def horizon(self) -> Any:
        """The number of stages, or "infinite"."""
        return ENDLESS if self._source.is_endless else self._source.horizon

    @property
    def name(self) -> str:
        return self._source.name

    @property
    def parameters(self) -> dict[str, Any]:
        """The symbols by name, as `parameter` returned them."""
        shapes = {name: one.shape[1:] if isinstance(one, Data) else () for name, one in self._source.parameters.items()}
        return {name: _symbols(self._source, name, shape) for name, shape in shapes.items()}

    @property
    def states(self) -> dict[str, Any]:
        return self._declared("states")

    @property
    def controls(self) -> dict[str, Any]:
        return self._declared("controls")

    @property
    def needs_policy(self) -> bool:
        """Whether it has a noise or no end, so that `solve` returns a policy and no plan."""
        return source_of(self).needs_policy

    @property
    def noises(self) -> dict[str, Any]:
        return self._declared("noises")

    def parameter(self, name: str, value: Any) -> Any:
        """`value` is a number, or has a number or a row for each stage (N, or N + 1 if it is used at t = N).

        Lists, NumPy arrays and pandas Series and DataFrames all do: `model.parameter("price", frame["price"])`.
        """
        name = self._source.new_name("parameters", name)
        self._source.set_parameter(name, _taken(self._source, f"parameters.{name}", value))
        self._source.index = self._source.index or adopted_index(value, self._source.horizon)
        stored = self._source.parameters[name]
        return _symbols(self._source, name, stored.shape[1:] if isinstance(stored, Data) else ())

    def table(self, name: str, values: Any) -> Any:
        """A constant vector or matrix, which expressions may also index: `model.table("fee", [1, 3])[mode]`."""
        name = self._source.new_name("tables", name)
        self._source.set_table(name, _taken(self._source, f"tables.{name}", values))
        return _symbols(self._source, name, self._source.tables[name].shape)

    def definition(self, name: str, value: Any) -> Any:
        """A name for an expression, a vector or a condition: `power = model.definition("power", volts * amps)`."""
        name = self._source.new_name("definitions", name)
        self._source.set_definition(name, _taken(self._source, f"definitions.{name}", value))
        if not is_list(value) and not isinstance(value, str):
            return _symbols(self._source, name)
        with suppress(ModelError):  # it may use names that come later; solving reports what is still wrong
            return _symbols(self._source, name, shape_of(Scope(self._source).resolved(name)))
        return _symbols(self._source, name, (len(value),) if is_list(value) else ())

    def state(self, name: str, initial: Any = None, **domain: Any) -> Any:
        """A state, as in `model.state("x", initial=[1, 0], size=2, min=0)`.

        The keywords are the model file's: values, values_by_stage, integer, min, max, angle, size, names, labels, next,
        rate, before, free_start, periodic and penalty.
        """
        return self._add("states", name, {"initial": initial, **domain})

    def control(self, name: str, **domain: Any) -> Any:
        """A control, as in `model.control("on", values=[0, 1], before=0, min_up=3)`.

        The keywords are the model file's: values, values_by_stage, integer, min, max, angle, size, names, labels,
        before, min_up, min_down, min_dwell, max_switches and all_different. `components` gives a symbol for each.
        """
        return self._add("controls", name, domain)

    def variable(self, name: str, **domain: Any) -> Any:
        """A value chosen once for the whole horizon, as in `model.variable("capacity", min=0)`.

        The keywords are the model file's: values, integer, min, max, angle, size, names and labels.
        """
        return self._add("variables", name, domain)

    def noise(self, name: str, **law: Any) -> Any:
        """A value that is drawn anew at each stage, as in `model.noise("demand", distribution="poisson", mean=5)`.

        The keywords are the model file's: values, values_by_stage, labels, probabilities, components, size, names,
        seen, before, and distribution with mean, sd, min, max, trials, probability and points. A `distribution` may
        also be a frozen one of `scipy.stats`.
        """
        return self._add("noises", name, law)

    def dynamics(
        self,
        next_values: Mapping[Any, Any] | None = None,
        *,
        rate: Mapping[Any, Any] | None = None,
        step: Any = None,
        integrator: str | None = None,
        substeps: Any = None,
    ) -> None:
        """Say how states move, as in `model.dynamics({stock: stock + order}, rate={x: A @ x}, step=0.1)`.

        `next_values` maps a state, or some of its elements, to the value at the next stage, and `rate` to the time
        derivative. `step`, `integrator` and `substeps` are those of `Model`.
        """
        source = self._source.copy()
        for word, moves in (("next", next_values), ("rate", rate)):
            if not isinstance(moves, Mapping | None):
                wanted = "next value" if word == "next" else word
                raise ModelError(f"dynamics: expected a dictionary from each state to its {wanted}")
            for states, value in (moves or {}).items():
                _set_moves(source, word, states, _taken(source, "dynamics", value))
        source.set_integration(as_meant(step), integrator, as_meant(substeps))
        self._source = source

    def minimize(self, stage: Any = None, terminal: Any = None, running_cost: Any = None) -> None:
        """The sum of `stage` over t = 0..N-1, plus `terminal` at t = N, plus the integral of `running_cost`.

        A later call replaces the whole objective, and must give each part that the model has.
        """
        self._set_objective(stage, terminal, running_cost, maximize=False)

    def maximize(self, stage: Any = None, terminal: Any = None, running_cost: Any = None) -> None:
        """As `minimize`."""
        self._set_objective(stage, terminal, running_cost, maximize=True)

    def require(self, *relations: Any, terminal: bool = False, name: str | None = None, penalty: Any = None) -> None:
        """Add constraints at t = 0..N-1, or with `terminal` at t = N. `x == 1` is an equality.

        Messages use the `name`. With a `penalty` they are soft, and cost that times the miss.
        """
        key = "terminal_constraints" if terminal else "constraints"
        self._source.add_constraints(key, relations, name, as_meant(penalty))

    def with_values(self, values: Mapping[Any, Any] | None = None, /, **named: Any) -> "Model":
        """A copy with new parameters, tables or initial states, by name in `values` or as keywords.

        An element of a state may be set alone: `model.with_values({"x[0]": 2}, fee=[1, 4])`. Text is an
        expression in the old values and t: `model.with_values(demand="1.1*demand")`.
        """
        changed = copy.copy(self)
        source = changed._source = self._source.copy()
        source.labels = source.labels.copy()
        news = {canonical_name(str(name)): value for name, value in {**(values or {}), **named}.items()}
        for name, given in news.items():
            found = _state_and_element(source, name)
            value = _taken(source, f"the new {name}", given)
            if found and found[1] is None and is_law(value, found[0].names):
                formulas = {word: one for word, one in found[0].formulas.items() if word != "initial"}
                source.variables[name] = replace(
                    found[0], formulas=formulas, law=law_of_start(name, value, found[0].labels)
                )
                continue
            if found:
                value = unpacked(f"{found[0].key}.initial", value)
                value = in_positions(f"{found[0].key}.initial", value, found[0].names, found[0].labels)
            value = in_old_values(self._source, name, value, news.keys())
            if name in source.parameters:
                source.set_parameter(name, value)
                if source.index is None or source.index.is_adopted:
                    source.index = (
                        adopted_index(given, min(source.horizon, len(given)) if is_list(given) else 0) or source.index
                    )
            elif name in source.tables:
                source.set_table(name, value)
            elif found:
                _set_formula(source, *found, "initial", value)
            else:
                hint = suggestion(name, source.settable_names()[:2000])
                raise ModelError(f"cannot set {quote(name)}: it is not a parameter, table or state.{hint}")
        return changed

    def with_horizon(self, horizon: int) -> "Model":
        """A copy with this many stages. What is given by stage is cut to them."""
        return model_of(cut_to(self._source, as_meant(horizon)))

    def save(self, path: Any) -> None:
        """Write a TOML model file that `load` reads back."""
        from momentsdp.frontend.model.document import save_source

        save_source(self._source, path)

    def __repr__(self) -> str:
        from momentsdp.frontend.model.summary import model_text

        return model_text(self._source)

    def _repr_html_(self) -> str:
        from momentsdp.frontend.model.summary import model_html

        return model_html(self._source)

    def _set_objective(self, stage: Any, terminal: Any, running_cost: Any, maximize: bool) -> None:
        source = self._source
        given = {"stage": stage, "terminal": terminal, "running_cost": running_cost}
        for word, before in zip(given, (source.stage_cost, source.terminal_cost, source.running_cost), strict=True):
            if given[word] is None and before and before.literal != 0:
                raise ModelError(
                    f"{'maximize' if maximize else 'minimize'}: this call would drop {word}={quote(before.text)}. "
                    f"Give all parts of the objective in one call, with {word}=0 if that one is to go"
                )
        stage, terminal = (0 if one is None else as_meant(one) for one in (stage, terminal))
        source.set_objective(stage, terminal, as_meant(running_cost), maximize)

    def _declared(self, section: str) -> dict[str, Any]:
        source = self._source
        declared = (one for one in source.variables.values() if one.section == section)
        return {name: _symbols(source, name, _shape(source, one)) for one in declared for name in one.symbol_names}

    def _add(self, section: str, name: str, keywords: dict[str, Any]) -> Any:
        for word, given in keywords.items():
            if hasattr(given, "iloc") and given.ndim == 1 and _are_named(given, keywords.get("names")):
                keywords[word] = given.to_dict()
            elif word not in ("values", "names", "labels"):  # a set has no order
                keywords[word] = self._source.labels.meet(f"{section}.{name}.{word}", given)
        declaration = self._source.add_variable(section, name, {word: as_meant(one) for word, one in keywords.items()})
        if declaration.components:
            return tuple(map(_symbol, declaration.components))
        try:
            return _symbols(self._source, declaration.name, _shape(self._source, declaration))
        except ModelError:
            del self._source.variables[declaration.name]
            raise


def model_of(source: Source) -> Model:
    model = Model.__new__(Model)
    model._source = source
    return model


def source_of(model: Model) -> Source:
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {quote(model)}; load() reads one from a file")
    return model._source


def _are_named(series: Any, names: Any) -> bool:
    return is_list(names) and any(label in list(names) for label in series.index if isinstance(label, str))


def _shape(source: Source, declaration: Declaration) -> tuple[int, ...]:
    size = declaration.formulas.get("size")
    return () if size is None else (Scope(source).size(declaration),)


def _state_and_element(source: Source, name: str, by_position: bool = False) -> tuple[Declaration, int | None] | None:
    element = ELEMENT.fullmatch(name)
    state = source.variables.get(element[1] if element else name)
    if state is None or not state.is_state:
        return None
    if not element:
        return state, None
    size, key = sum(_shape(source, state)), element[2].strip()
    for spelling in ("" if by_position else key, key[1:-1] * (key[0] in "'\"")):
        if (at := label_among(spelling, state.names)) is not None:
            return state, at
    return (state, int(key) % size) if re.fullmatch("-?[0-9]{1,9}", key) and -size <= int(key) < size else None


def _set_moves(source: Source, word: str, states: Any, value: Any) -> None:
    if is_list(states) and not getattr(states, "name", ""):
        values = items_of(value) if is_list(value) else [value] * len(states)
        if len(values) != len(states):
            raise ModelError(f"dynamics: {quote(states)} has {len(states)} elements, but its {word} has {len(values)}")
        for state, one in zip(items_of(states), values, strict=True):
            _set_moves(source, word, state, one)
        return
    name = canonical_name(str(states))
    if not (found := _state_and_element(source, name, by_position=not isinstance(states, str))):
        known = [one.name for one in source.variables.values() if one.is_state]
        raise ModelError(f"dynamics: {quote(name)} is not a state.{suggestion(name, known)}")
    _set_formula(source, *found, word, value)


def _set_formula(source: Source, state: Declaration, element: int | None, word: str, value: Any) -> None:
    key = f"{state.key}.{word}"
    rival = {"next": "rate", "rate": "next"}.get(word)
    given: Given
    if element is None:
        given = expressions(key, value, axes=1) if "size" in state.formulas else scalar(key, value)
    elif rival in state.formulas or (word == "initial" and word not in state.formulas):
        raise ModelError(
            f"{key}: it cannot be given for {state.name}[{element}] alone; give it for all of {state.name}"
        )
    else:
        items = _by_element(source, state, word)
        given = (*items[:element], scalar(f"{key}[{element}]", value), *items[element + 1 :])
    formulas = {name: one for name, one in state.formulas.items() if name != rival} | {word: given}
    flags = state.flags - {"free_start"} if word == "initial" else state.flags
    source.variables[state.name] = replace(
        state, formulas=formulas, flags=flags, law=None if word == "initial" else state.law
    )


def _by_element(source: Source, state: Declaration, word: str) -> tuple[Given | None, ...]:
    given, (size,) = state.formulas.get(word), _shape(source, state)
    if isinstance(given, tuple):
        return given
    if given is None or not shape_of(Scope(source).evaluate(given)):
        return (given,) * size
    whole = given.text if given.tree.kind == "name" else f"({given.text})"
    return tuple(expression(f"{given.key}[{at}]", f"{whole}[{at}]") for at in range(size))
