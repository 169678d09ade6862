"""The first pass: definitions are put in, and each vector becomes its elements. From a `Source` to a `Draft`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from momentsdp.arithmetic.nodes import ONE, ZERO, Node, number, variable
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arithmetic.tightening import Boxes
from momentsdp.errors import InputWarning, ModelError, quote
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.broadcasting import shape_of
from momentsdp.frontend.language.constants import nearest, sign_of
from momentsdp.frontend.model.data import Data
from momentsdp.frontend.model.declarations import DWELL_KEYS, LAW_KEYS, OPEN_ENDS, Declaration
from momentsdp.frontend.model.scope import (
    AFTER_A_CHOICE,
    AT_A_STAGE,
    AT_THE_END,
    BEFORE_A_DRAW,
    CONSTANT,
    IN_A_CONTROLS_DOMAIN,
    KNOWN_AHEAD,
    Scope,
)
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.stage_index import StageIndex
from momentsdp.frontend.model.statement import (
    Circle,
    Constraint,
    FiniteSets,
    Formula,
    Interval,
    Noise,
    State,
    Statement,
    Variable,
)
from momentsdp.frontend.model.undefined import finite_value, require_constants_defined
from momentsdp.frontend.model.written import Rule, Written, leaves
from momentsdp.frontend.passes.domains import Domain, as_member, listed_domain, member_node, ranged_domain
from momentsdp.frontend.passes.draft import Draft, Switching, stage_formulas, terminal_formulas
from momentsdp.frontend.passes.laws import listed_law, named_law
from momentsdp.frontend.passes.penalties import Soft, charge
from momentsdp.frontend.passes.relations import constraints_of


def scalar_draft(source: Source) -> Draft:
    if not source.variables:
        raise ModelError("controls: the model has no controls and no states")
    _require_fitting(source)
    return _Reader(source).draft()


def _require_fitting(source: Source) -> None:
    """What noises and an infinite horizon leave no room for."""
    if source.average and not source.is_endless:
        raise ModelError('average: it is for horizon = "infinite"')
    has_noise = any(one.section == "noises" or one.law for one in source.variables.values())
    for one in source.variables.values():
        for flag in sorted(one.flags & {"free_start", "periodic"}) if has_noise else ():
            raise ModelError(f"{one.key}.{flag}: it cannot go with noises. Give 'initial', which may be a law")
    if not source.is_endless:
        return
    if source.average == bool(source.discount):
        raise ModelError("horizon: an infinite horizon needs either a 'discount' below 1 or 'average = true'")
    refused = [f"parameters.{name}" for name, one in source.parameters.items() if isinstance(one, Data)]
    refused += [one.key for one in source.terminal_constraints] + ["terminal_cost"] * (
        source.terminal_cost.literal != 0
    )
    refused += ["index"] * bool(source.index)
    for one in source.variables.values():
        words = {*one.formulas, *one.flags, *["values_by_stage"] * bool(one.values_by_stage)}
        refused += [f"{one.key}.{word}" for word in ("values_by_stage", "max_switches", "periodic") if word in words]
    if refused:
        cause = "an infinite horizon has no last stage, and takes nothing by stage. A season is a state"
        raise ModelError(f"{refused[0]}: {cause}")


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
            one: [
                self._elements(one, end, IN_A_CONTROLS_DOMAIN if one.section == "controls" else KNOWN_AHEAD)
                for end in OPEN_ENDS
            ]
            for one in source.variables.values()
            if one.section != "noises"
        }
        self.penalties = {one: self._elements(one, "penalty", KNOWN_AHEAD) for one in source.variables.values()}
        self.series = self._series()
        self.states: list[State] = []
        self.controls: list[Variable] = []
        self.noises: list[Noise] = []
        self.random_starts: dict[str, Noise] = {}
        self.rates: set[str] = set()
        self.free: list[str] = []
        self.periodic: dict[str, str] = {}
        self.histories: dict[str, Sequence[Node]] = {}
        self.switchings: list[Switching] = []
        self.orderings: dict[str, list[Variable]] = {}
        self._ranges: dict[tuple[Any, ...], Domain] = {}

    def draft(self) -> Draft:
        source, scope = self.source, self.scope
        for declaration in self.ends:
            self._add(declaration)
        for declaration in (one for one in source.variables.values() if one.section == "noises"):
            self._add_noise(declaration)
        running_cost = scope.formula(source.running_cost, AT_A_STAGE) if source.running_cost else None
        statement = Statement(
            name=source.name,
            horizon=source.horizon,
            maximize=source.maximize,
            constants={name: nearest(one) for name in source.parameters if (one := self._constant(name))},
            series=self.series,
            tables={name: data.table.numbers.floats for name, data in source.tables.items()},
            states=tuple(self.states),
            controls=(*self.controls, *(one.variable for one in self.noises)),
            noises=tuple(self.noises),
            discount=self._discount(),
            is_endless=source.is_endless,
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
        longest = max(
            [
                0,
                *(lag for _, lag in scope.lags.values()),
                *(n for one in self.switchings for n, _ in one.limits.values()),
            ]
        )
        if source.is_endless:
            limits.require_within("horizon", "without an end, the longest lag or dwell time", longest, source.horizon)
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
            random_starts=self.random_starts,
        )
        for soft in self.softs:
            require_constants_defined(soft.constraint, checked)
            if not soft.penalty.expr.names <= {"t", *self.series}:
                raise ModelError(
                    f"{soft.penalty.key}: a penalty takes parameters and t, not {quote(soft.penalty.text)}"
                )
        return charge(draft, self.softs) if self.softs else draft

    def _discount(self) -> Node:
        if self.source.discount is None:
            return ONE
        discount = self.scope.formula(self.source.discount, CONSTANT)
        finite_value(discount)
        if sign_of(discount.expr) <= 0 or sign_of(1 - discount.expr) < self.source.is_endless:
            most = "below 1, since the horizon is infinite" if self.source.is_endless else "at most 1"
            raise ModelError(f"discount: expected a number above 0 and {most}; not {quote(discount.text)}")
        return discount.expr if sign_of(1 - discount.expr) else ONE

    def _add_noise(self, declaration: Declaration) -> None:
        allowed = BEFORE_A_DRAW if "seen" in declaration.flags else AFTER_A_CHOICE
        names = [declaration.name] if declaration.components else self._names(declaration.name)
        self._add_history(declaration, declaration.components or names)
        self.noises += self._laws(declaration, declaration, names, allowed, self.source.horizon)

    def _laws(
        self, law: Declaration, owner: Declaration, names: list[str], allowed: frozenset[str], stages: int
    ) -> list[Noise]:
        """One for each element of the owner."""
        if not law.distribution:
            domain, odds = listed_law(law, stages, self.scope, allowed)
            variables = (Variable(name, law.components or (name,), domain, False) for name in names)
            return [Noise(law.key, one, "seen" in law.flags, tuple(odds)) for one in variables]
        shaped = replace(law, name=owner.name, section=owner.section)
        numbers = {word: self._elements(shaped, word, allowed) for word in LAW_KEYS if word in law.formulas}
        helpers, noises = {own: helper for helper, (own, *_) in self.scope.standardised.items()}, []
        for at, name in enumerate(names):
            given = {word: one for word, elements in numbers.items() if (one := elements[at])}
            if "trials" in given and (most := self._most(given["trials"].expr)) is not None:
                given["most"] = replace(given["trials"], expr=number(most))
            noise = named_law(law, helpers.get(name, name), given, stages, self.series)
            noises.append(replace(noise, stands_for=self.scope.standardised.get(noise.variable.name)))
        return noises

    def _most(self, expr: Node) -> int | None:
        """Over the declared domains; None if it has no end, or reads no variable."""
        bounds = {name: (np.nanmin(one.floats), np.nanmax(one.floats)) for name, one in self.series.items()}
        bounds["t"] = np.float64(0), np.float64(self.source.horizon)
        if expr.names <= bounds.keys():
            return None
        for one in (*self.states, *self.controls, *(noise.variable for noise in self.noises)):
            ends = np.concatenate(one.domain.sets) if isinstance(one.domain, FiniteSets) else None
            if isinstance(one.domain, Interval):
                ends = np.array([[one.domain.lower.min()], [one.domain.upper.max()]])
            bounds |= {
                name: (ends[:, at].min(), ends[:, at].max()) for at, name in enumerate(one.names) if ends is not None
            }
        for helper, (name, _) in self.scope.lags.items():
            earlier = [*bounds.get(name, (-np.inf, np.inf)), *map(nearest, self.histories.get(name, ()))]
            bounds[helper] = np.min(earlier), np.max(earlier)
        high = Boxes({}, bounds).range_of(expr).high if expr.names <= bounds.keys() else np.inf
        return int(high) if np.isfinite(high) else None

    def _require_inside(self, start: Noise, state: Variable) -> None:
        domain = start.variable.domain
        if isinstance(domain, FiniteSets):
            is_inside = all(
                as_member(state, member_node(domain, one), self.series) for one in domain.at(0)[:, 0].tolist()
            )
        else:
            own: Any = state.domain
            is_inside = isinstance(own, Circle) or (
                isinstance(own, Interval)
                and isinstance(domain, Interval)
                and not own.integer
                and own.lower[0] <= domain.lower[0] <= domain.upper[0] <= own.upper[0]
            )
        if not is_inside:
            raise ModelError(f"{start.key}: this law has outcomes outside the domain of {state.name} at t = 0")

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
        if (one := self.source.variables.get(name)) and one.section == "noises":
            return list(map(one.element, range(self._shape(one)[0]))) if self._shape(one) else [name]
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
        starts = self._laws(declaration.law, declaration, names, CONSTANT, 1) if declaration.law else []
        self.random_starts |= dict(zip(names, starts, strict=False))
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
            if starts:
                self._require_inside(starts[at], one)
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
            if end and kinds & {"variables", "seen"}:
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
