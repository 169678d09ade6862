"""The first pass: definitions are put in, and each vector becomes its elements. From a `Source` to a `Draft`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from momentsdp.arithmetic.nodes import ZERO, Node, variable
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.errors import InputWarning, ModelError, quote
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.broadcasting import shape_of
from momentsdp.frontend.language.constants import nearest, sign_of
from momentsdp.frontend.model.data import Data
from momentsdp.frontend.model.declarations import DWELL_KEYS, OPEN_ENDS, Declaration
from momentsdp.frontend.model.scope import AT_A_STAGE, AT_THE_END, CONSTANT, KNOWN_AHEAD, Scope
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.stage_index import StageIndex
from momentsdp.frontend.model.statement import Circle, Constraint, Formula, State, Statement, Variable
from momentsdp.frontend.model.undefined import finite_value, require_constants_defined
from momentsdp.frontend.model.written import Rule, Written, leaves
from momentsdp.frontend.passes.domains import Domain, as_member, listed_domain, ranged_domain
from momentsdp.frontend.passes.draft import Draft, Switching, stage_formulas, terminal_formulas
from momentsdp.frontend.passes.penalties import Soft, charge
from momentsdp.frontend.passes.relations import constraints_of


def scalar_draft(source: Source) -> Draft:
    if not source.variables:
        raise ModelError("controls: the model has no controls and no states")
    return _Reader(source).draft()


def _limit(name: str, side: int, end: Formula) -> Constraint:
    room = end.expr - variable(name) if side else variable(name) - end.expr
    return Constraint(end.key, f"{name} {'<=' if side else '>='} {end.text}", room, False)


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source, self.scope = source, Scope(source)
        source.labels.require_matched()
        for name in (*source.parameters, *(name for one in source.variables.values() for name in one.symbol_names)):
            self.scope.resolved(name)
        moves = [one.formulas.get(word) for one in source.variables.values() for word in ("next", "rate")]
        costs = source.terminal_cost, source.running_cost, source.stage_cost
        self.scope.require_room_for(leaves((*source.constraints, *source.terminal_constraints, *moves, *costs)))
        for name in source.definitions:
            self.scope.resolved(name)
        self.softs: list[Soft] = []
        self.constraints = self._constraints(source.constraints, AT_A_STAGE)
        self.terminal_constraints = self._constraints(source.terminal_constraints, AT_THE_END)
        self.terminal_cost = self.scope.formula(source.terminal_cost, AT_THE_END)
        self.ends = {
            one: [self._elements(one, end, KNOWN_AHEAD) for end in OPEN_ENDS] for one in source.variables.values()
        }
        self.penalties = {one: self._elements(one, "penalty", KNOWN_AHEAD) for one in source.variables.values()}
        self.series = self._series()
        self.states: list[State] = []
        self.controls: list[Variable] = []
        self.rates: set[str] = set()
        self.free: list[str] = []
        self.periodic: dict[str, str] = {}
        self.histories: dict[str, Sequence[Node]] = {}
        self.switchings: list[Switching] = []
        self.orderings: dict[str, list[Variable]] = {}
        self._ranges: dict[tuple[Any, ...], Domain] = {}

    def draft(self) -> Draft:
        source, scope = self.source, self.scope
        for declaration in source.variables.values():
            self._add(declaration)
        running_cost = scope.formula(source.running_cost, AT_A_STAGE) if source.running_cost else None
        statement = Statement(
            name=source.name,
            horizon=source.horizon,
            maximize=source.maximize,
            constants={name: nearest(one) for name in source.parameters if (one := self._constant(name))},
            series=self.series,
            tables={name: data.table.numbers.floats for name, data in source.tables.items()},
            states=tuple(self.states),
            controls=tuple(self.controls),
            stage_cost=scope.formula(source.stage_cost, AT_A_STAGE),
            terminal_cost=self.terminal_cost,
            constraints=tuple(self.constraints),
            terminal_constraints=tuple(self.terminal_constraints),
            step=self._step(running_cost),
            substeps=self._substeps(),
            designs=tuple(name for name in self.free if scope.kinds[name] == "variables"),
            index=self._index(),
            labels={name: one.labels for name, one in scope.owners.items() if one.labels},
        )
        checked: set[Node] = set()
        for formula in (*stage_formulas(statement), *terminal_formulas(statement), *filter(None, [running_cost])):
            require_constants_defined(formula, checked)
        draft = Draft(
            statement,
            rates=frozenset(self.rates),
            running_cost=running_cost,
            integrator=source.integrator or "rk4",
            histories=self.histories,
            lags=scope.lags,
            switchings=tuple(self.switchings),
            orderings=self.orderings,
            totals=scope.totals,
            starts=scope.starts,
            periodic=self.periodic,
            free=tuple(self.free),
        )
        for soft in self.softs:
            require_constants_defined(soft.constraint, checked)
            if not soft.penalty.expr.names <= {"t", *self.series}:
                raise ModelError(
                    f"{soft.penalty.key}: a penalty takes parameters and t, not {quote(soft.penalty.text)}"
                )
        return charge(draft, self.softs) if self.softs else draft

    def _index(self) -> StageIndex | None:
        index, horizon = self.source.index, self.source.horizon
        if index is None or len(index.texts) - horizon in (0, 1):
            return index
        if not index.is_adopted:
            raise ModelError(
                f"index: it has {len(index.texts)} labels, but the horizon needs {horizon} or {horizon + 1}"
            )
        return None

    def _constant(self, name: str) -> Node | None:
        value = self.scope.named(name)
        return value if isinstance(value, Node) and not value.names else None

    def _constraints(self, relations: list[Written], allowed: frozenset[str]) -> list[Constraint]:
        """Those that are hard."""
        hard, is_end = [], allowed == AT_THE_END
        for relation in relations:
            found = constraints_of(relation, self.scope, allowed)
            if isinstance(relation, Rule) and relation.penalty:
                prices = self.scope.workshop.array(self.scope.evaluate(relation.penalty)).ravel()
                if len(prices) not in (1, len(found)):
                    counts = f"{len(prices)} values, but the constraint has {len(found)} elements"
                    raise ModelError(f"{relation.penalty.key}: it has {counts}")
                for one, price in zip(found, np.resize(prices, len(found)), strict=True):
                    penalty = Formula(relation.penalty.key, relation.penalty.text, price)
                    self.softs.append(Soft(one, penalty, not is_end, is_end))
            else:
                hard += found
        return hard

    def _step(self, running_cost: Formula | None) -> Node | None:
        if self.source.step is None:
            if user := next((one.next for one in self.states if one.name in self.rates), running_cost):
                raise ModelError(f"{user.key}: it needs 'step', the length of a stage, at the top of the model")
            return None
        step = self.scope.formula(self.source.step, KNOWN_AHEAD)
        require_constants_defined(step, set())
        if not step.expr.names and sign_of(step.expr) <= 0:
            raise ModelError(f"step: the length of a stage must be positive, not {quote(step.text)}")
        return step.expr

    def _substeps(self) -> int:
        given = self.source.substeps
        substeps = self.scope.count(self.scope.formula(given, CONSTANT), 1) if given else 1
        limits.require_within("substeps", "the number of steps in a stage", substeps, limits.SUBSTEPS)
        return substeps

    def _series(self) -> dict[str, Numbers]:
        horizon = self.source.horizon
        at_the_end = [self.terminal_cost, *self.terminal_constraints]
        at_the_end += [end for one, sides in self.ends.items() if one.is_state for side in sides for end in side if end]
        at_the_end += [one for elements in self.penalties.values() for one in elements if one]
        at_the_end += [part for one in self.softs if one.at_the_end for part in (one.constraint, one.penalty)]
        users = {name.partition("[")[0]: one for one in reversed(at_the_end) for name in one.expr.names}
        series = {}
        for name, data in self.source.parameters.items():
            if not isinstance(data, Data):
                continue
            numbers, user, unit = data.table.numbers, users.get(name), "rows" if data.shape[1:] else "values"
            if len(numbers) != horizon + 1 and (user or len(numbers) != horizon):
                wanted = f"{horizon + 1}, since {user.key} uses it at t = N" if user else f"{horizon}"
                hint = ". A vector for all stages goes in [tables]" * any("size" in one.formulas for one in self.ends)
                raise ModelError(
                    f"parameters.{name}: it has {len(numbers)} {unit}, but the horizon needs {wanted}{hint}"
                )
            if len(numbers) > horizon and not user:
                unused = f"parameters.{name}: the last of its {len(numbers)} {unit} is not used"
                warnings.warn(f"{unused}; the horizon is {horizon}", InputWarning, stacklevel=1)
            columns = np.full((*(data.shape[1:] or [1]), horizon + 1), np.nan)
            columns[:, : len(numbers)] = numbers.floats.T
            for element, column in zip(self._names(name), columns, strict=True):
                series[element] = Numbers(column, {key: one for key, one in numbers.written.items() if key in column})
        return series

    def _names(self, name: str) -> list[str]:
        return [node.payload for node in self.scope.workshop.array(self.scope.named(name)).flat]

    def _shape(self, declaration: Declaration) -> tuple[int, ...]:
        return shape_of(self.scope.named(declaration.symbol_names[0]))

    def _elements(self, declaration: Declaration, word: str, allowed: frozenset[str]) -> list[Formula | None]:
        """A formula for each element, from one value, a list, or a vector expression."""
        given, shape, scope = declaration.formulas.get(word), self._shape(declaration), self.scope
        size = sum(shape) or 1
        if given is None:
            return [None] * size
        value: Any = None if isinstance(given, tuple) else scope.evaluate(given)
        found = (len(given),) if isinstance(given, tuple) else shape_of(value)
        if found not in ((), (size,)):
            what = "the list" if isinstance(given, tuple) else quote(given.text)
            wanted = f"the shape {shape}" if shape else "no 'size'"
            raise ModelError(
                f"{declaration.key}.{word}: {what} has the shape {found}, but {declaration.name} has {wanted}"
            )
        if isinstance(given, tuple):
            return [scope.formula(one, allowed) if isinstance(one, Written) else None for one in given]
        if not found:
            return [scope.restricted(Formula(given.key, given.text, value), allowed)] * size
        return [
            scope.restricted(Formula(f"{given.key}[{at}]", f"({given.text})[{at}]", expr), allowed)
            for at, expr in enumerate(value)
        ]

    def _add(self, declaration: Declaration) -> None:
        words, is_control = declaration.formulas, declaration.section == "controls"
        if declaration.is_state and not words.keys() & {"next", "rate"}:
            raise ModelError(f"{declaration.key}: a state needs 'next', its value at the following stage, or 'rate'")
        stages = self.source.horizon + (not is_control)
        listed = (declaration.values or declaration.values_by_stage is not None) and listed_domain(
            declaration, stages, self.scope
        )
        names = [declaration.name] if declaration.components else self._names(declaration.name)
        moves = self._elements(declaration, "rate" if "rate" in words else "next", AT_A_STAGE)
        initials = self._elements(declaration, "initial", CONSTANT)
        dwells = {word: self._elements(declaration, word, CONSTANT) for word in DWELL_KEYS if word in words}
        self._add_history(declaration, declaration.components or names)
        for at, name in enumerate(names):
            ends = [side[at] for side in self.ends[declaration]]
            if penalty := self.penalties[declaration][at]:
                if all(end and end.expr.names <= {"t", *self.series} for end in ends):
                    ranged_domain(f"states.{name}", ends, False, self.series, stages)
                walls = (_limit(name, side, end) for side, end in enumerate(ends) if end)
                self.softs += [Soft(one, penalty, True, True) for one in walls]
                ends = [None, None]
            domain = listed or self._range(declaration, name, ends, stages)
            one = Variable(name, declaration.components or (name,), domain, "angle" in declaration.flags)
            if not is_control:
                self._add_state(declaration, one, initials[at], moves[at])
                continue
            self.controls.append(one)
            if "all_different" in declaration.flags:
                self.orderings.setdefault(declaration.name, []).append(one)
            formulas: dict[str | float, Formula] = {
                word: formula for word, elements in dwells.items() if (formula := elements[at])
            }
            for label, stay in declaration.stays.items():
                formulas[float(declaration.labels.index(label))] = self.scope.formula(stay, CONSTANT)
            if formulas:
                self.switchings.append(
                    Switching(one, {word: (self.scope.count(given, 0), given) for word, given in formulas.items()})
                )

    def _add_state(
        self, declaration: Declaration, one: Variable, initial: Formula | None, move: Formula | None
    ) -> None:
        key = f"{declaration.section}.{one.name}"
        if move is None and declaration.is_state:
            raise ModelError(f"{declaration.key}: its element {one.name} has no 'next' and no 'rate'")
        value = self._initial(one, initial) if initial else ZERO
        if not initial:
            self.free.append(one.name)
        self.states.append(State(**vars(one), initial=value, next=move or Formula(key, one.name, variable(one.name))))
        if "rate" in declaration.formulas:
            self.rates.add(one.name)
        if "periodic" in declaration.flags:
            self.periodic[one.name] = f"{declaration.key}.periodic"

    def _initial(self, state: Variable, initial: Formula) -> Node:
        finite_value(initial)
        if self.source.is_measured and not state.finite:
            return initial.expr
        if (value := as_member(state, initial.expr, self.series)) is None:
            raise ModelError(f"{initial.key}: {quote(initial.text)} is outside the domain of {state.name} at t = 0")
        return value

    def _range(self, declaration: Declaration, name: str, ends: list[Formula | None], stages: int) -> Domain:
        """An end that uses [variables] becomes a constraint, and leaves the domain open."""
        if "angle" in declaration.flags:
            return Circle()
        for side, end in enumerate(ends):
            kinds = {self.scope.kinds[one] for one in end.expr.names} if end else set()
            if end and "data" in kinds and declaration.section == "variables":
                raise ModelError(f"{end.key}: {quote(end.text)} changes by stage, but {name} is chosen once")
            if end and "variables" in kinds:
                constraint = _limit(name, side, end)
                self.constraints.append(constraint)
                self.terminal_constraints += [constraint] * declaration.is_state
                ends[side] = None
        integer = "integer" in declaration.flags
        same = (*(end and end.expr for end in ends), integer, stages)
        if same not in self._ranges:
            self._ranges[same] = ranged_domain(f"{declaration.section}.{name}", ends, integer, self.series, stages)
        return self._ranges[same]

    def _add_history(self, declaration: Declaration, names: Sequence[str]) -> None:
        if "before" not in declaration.formulas:
            return
        key = f"{declaration.key}.before"
        history = self.scope.workshop.array(self.scope.evaluate(declaration.formulas["before"]))
        row = (len(names),) if declaration.components else self._shape(declaration)
        if history.ndim and (
            history.shape[history.ndim - len(row) :] != row or history.ndim > len(row) + 1 or not history.size
        ):
            wanted = f"a vector of shape {row}, or a list of such rows" if row else "a list of values"
            raise ModelError(
                f"{key}: it has the shape {history.shape}, but {declaration.name} needs one value or {wanted}"
            )
        rows = history.reshape(-1, len(names)) if history.ndim else np.broadcast_to(history, (1, len(names)))
        for value in dict.fromkeys(rows.flat):
            finite_value(self.scope.restricted(Formula(key, "before", value), CONSTANT))
        self.histories |= {name: list(column) for name, column in zip(names, rows.T, strict=True)}
