"""Tile the marginal relaxation along the horizon, and read its solutions."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentsdp.arithmetic.chebyshev import two_sum
from momentsdp.arithmetic.nodes import Node
from momentsdp.arrays import Floats, Ints
from momentsdp.conic.program import ConicProgram, triangle_size
from momentsdp.model.statement import State
from momentsdp.relaxations.assembly import Assembly, Cone, Rows
from momentsdp.relaxations.base import EPSILON, RAY_MARGIN, Moments, Relaxation, Size, Weights
from momentsdp.relaxations.marginal.forms import CONSTANT
from momentsdp.relaxations.marginal.slots import RangeSlot, SetSlot, Slot, Table
from momentsdp.relaxations.marginal.structure import Condition, Expectation, slots_of, structure_of
from momentsdp.resources import Clock
from momentsdp.stages.envelope import NoPlan, find_envelope, reach_of
from momentsdp.stages.guides import Guide, tail_sums
from momentsdp.stages.problem import Box, Problem

SHRINKS = (1e-12, 1e-9, 1e-7)


@dataclass(frozen=True, eq=False)
class Term:
    """One variable's part of an expectation, at the stages `part` of a slot. `places` count its rows."""

    slot: Slot
    part: slice
    places: Ints
    table: Table


@dataclass(frozen=True, eq=False)
class Levels:
    """The sum of the terms' levels in each row, and its error."""

    values: Floats
    errors: Floats


def _levels(terms: Sequence[Term], count: int) -> Levels:
    values, tails, errors = np.zeros((3, count))
    for term in terms:
        rows = (
            slice(term.places[0], term.places[-1] + 1)
            if term.places[-1] - term.places[0] < len(term.places)
            else term.places
        )
        values[rows], lost = two_sum(values[rows], term.table.level)
        tails[rows] += lost + term.table.tail
        errors[rows] += term.table.level_error + 2 * EPSILON * (np.abs(lost) + np.abs(tails[rows]))
    return Levels(values + tails, errors + EPSILON * np.abs(values) * (tails != 0))


class MarginalRelaxation(Relaxation):
    kind = "marginal"
    form: str
    advice = "Use --form diagonal, a shorter horizon or smaller sets."

    def __init__(self, problem: Problem, form: str, clock: Clock, within: Box | None = None) -> None:
        """`within` narrows the domains. Nothing large is built until `program` is first used."""
        self.problem, self.form, self._clock, self._within = problem, form, clock, within
        self.structure = structure_of(problem)
        self._domains = within or problem.declared_box()
        self.slots: dict[str | None, Sequence[Slot]] = {
            None: [SetSlot(np.arange(problem.horizon + 1), [], np.zeros((1, 0)), CONSTANT)]
        }
        for variable in problem.variables:
            degree = self.structure.degrees.get(variable.name)
            box = self._envelope if degree else self._domains
            self.slots[variable.name] = slots_of(problem, variable, form, box, degree, lambda: self._envelope)
        self.size = self._predicted_size()
        self._rows: list[tuple[Ints, float]] = []
        self._confined: Box | None = None

    def confined_to(self, box: Box) -> "MarginalRelaxation":
        """The same program, whose certificates hold only for the plans in this box."""
        confined = copy(self)
        confined._confined = box
        return confined

    @cached_property
    def _reach(self) -> Box | None:
        with suppress(NoPlan):
            if self._within is None:
                return reach_of(self.problem, self._clock).box
            return find_envelope(self.problem, self._clock, self._within).box
        return None

    @property
    def _envelope(self) -> Box:
        return self._reach or self._domains

    def has_no_plan(self) -> bool:
        return self._reach is None

    def _all_slots(self) -> Iterator[Slot]:
        return (slot for slots in self.slots.values() for slot in slots)

    def _predicted_size(self) -> Size:
        variables = nonzeros = factor = flops = largest = 0
        for slot in self._all_slots():
            count, template = len(slot.stages), slot.template
            triangles = [int(triangle_size(size)) for size, _ in template.blocks]
            variables += count * template.width
            nonzeros += count * (template.nonzeros + slot.table_width * (1 + len(self.problem.states)))
            factor += count * (sum(size**2 for size in triangles) // 2 + 4 * template.width)
            flops += count * sum(size**3 for size in triangles) // 3
            largest = max([largest, *(size for size, _ in template.blocks)])
        return Size(variables, largest, nonzeros, factor, flops)

    def _terms(self, expectation: Expectation) -> Iterator[Term]:
        for name, expr in expectation.parts.items():
            for slot in self.slots[name]:
                part = slice(*np.searchsorted(slot.stages, [expectation.first, expectation.first + expectation.count]))
                if part.stop > part.start:
                    self._clock.check()
                    with np.errstate(all="ignore"):
                        table = slot.tabulate(self.problem, replace(expectation.formula, expr=expr), part)
                    if expectation.sign < 0:
                        table = table._replace(entries=-table.entries, level=-table.level, tail=-table.tail)
                    yield Term(slot, part, slot.stages[part] - expectation.first, table)

    @cached_property
    def program(self) -> ConicProgram:  # type: ignore[override]
        self.require_room(solving=False)
        assembly = Assembly()
        for slot in self._all_slots():
            self._add_slot(assembly, slot)
        cost, constant = np.zeros(assembly.variable_count), 0.0
        for term in (term for expectation in self.structure.costs for term in self._terms(expectation)):
            coefficients = term.slot.expectation(term.table.entries)
            constant += float(
                np.broadcast_to(coefficients[:, 0] + term.table.level + term.table.tail, term.places.shape).sum()
            )
            cost[term.slot.first[term.part, None] + np.arange(term.slot.template.width)] += coefficients[:, 1:]
        conditions = [self._add_condition(assembly, condition) for condition in self.structure.conditions]
        program = assembly.finish(cost, constant, self.problem.stated.maximize)
        self._rows = [(assembly.locate(rows), factor) for rows, factor in conditions]
        return program

    def _add_slot(self, assembly: Assembly, slot: Slot) -> None:
        template, stages = slot.template, slot.stages
        slot.first = assembly.variables(len(stages), template.width)
        for cone, rows in ((Cone.ZERO, template.equalities), (Cone.NONNEGATIVE, template.inequalities)):
            if rows is not None:
                assembly.tile(assembly.rows(cone, stages, rows.shape[0]), slot.first, rows)
        for size, rows in template.blocks:
            assembly.tile_blocks(stages, slot.first, size, rows)
        if isinstance(slot, RangeSlot) and slot.is_linear:
            for sign, ends in ((1, self._domains.lower), (-1, self._domains.upper)):
                bound = slot.scaled(ends)
                bounded = np.isfinite(bound)
                limits = assembly.rows(Cone.NONNEGATIVE, stages[bounded])
                assembly.add(limits, slot.first[bounded], sign)
                assembly.add_offsets(limits, -sign * bound[bounded])
        elif isinstance(slot, SetSlot) and template.width and (self._within is not None or stages[0] == 0):
            self._exclude_members(assembly, slot)

    def _exclude_members(self, assembly: Assembly, slot: SetSlot) -> None:
        """Members outside the narrowed domains, or beside a state's initial value, get no weight."""
        if self._within is None and not isinstance(self.problem.owners[slot.columns[0]], State):
            return
        slot.allowed = self._domains.holds(slot.columns, slot.stages, slot.members)
        affected = np.flatnonzero(~slot.allowed.all(axis=1))
        coefficients = slot.expectation((~slot.allowed[affected]).astype(float))
        rows = assembly.rows(Cone.ZERO, slot.stages[affected])
        assembly.add_offsets(rows, coefficients[:, 0])
        assembly.add(rows[:, None], slot.first[affected, None] + np.arange(slot.template.width), coefficients[:, 1:])

    def _add_condition(self, assembly: Assembly, condition: Condition) -> tuple[Rows, float]:
        """Returns its rows, and the power of two that they were multiplied by."""
        leading = condition.expectations[0]
        stages = leading.first + np.arange(leading.count)
        rows = assembly.rows(Cone.ZERO if condition.equality else Cone.NONNEGATIVE, stages)
        terms = [
            (term, term.slot.expectation(term.table.entries))
            for one in condition.expectations
            for term in self._terms(one)
        ]
        largest = max((np.abs(coefficients[:, 1:]).max(initial=0) for _, coefficients in terms), default=0)
        factor = 2.0 ** -np.round(np.log2(largest)) if largest and self.form != "literal" else 1.0
        levels = _levels([term for term, _ in terms], leading.count)
        offsets, rounding = levels.values, levels.errors + 4 * EPSILON * np.abs(levels.values)
        for term, coefficients in terms:
            offsets[term.places] += coefficients[:, 0]
            rounding[term.places] += 4 * EPSILON * np.abs(coefficients[:, 0])
            used = np.flatnonzero(coefficients[:, 1:].any(axis=0))
            columns = term.slot.first[term.part, None] + used
            assembly.add(rows[term.places, None], columns, factor * coefficients[:, 1 + used])
        assembly.add_offsets(rows, factor * np.where((np.abs(offsets) <= rounding) & np.isfinite(rounding), 0, offsets))
        return rows, factor

    def certify(self, dual: Floats, ray: bool = False) -> Guide:
        """Minimise the Lagrangian exactly, variable by variable; only the conditions' multipliers are used."""
        dual = np.where(np.abs(dual) < 1e150, dual, 0.0)
        guide = self._lagrangian(dual, ray)
        # At the optimum, the slope along a variable with no upper bound is 0, and rounding may tip it either way.
        # Smaller multipliers leave a little of the variable's own cost, which rises.
        for shrink in () if ray else SHRINKS:
            if guide.bound == -np.inf:
                guide = self._lagrangian(dual * (1 - shrink), ray)
        return guide

    @cached_property
    def _tabulated(self) -> list[tuple[list[list[Term]], Levels]]:
        """For each cost and then each condition: the terms of each of its expectations, and the levels of its rows."""
        sums = [(cost,) for cost in self.structure.costs] + [one.expectations for one in self.structure.conditions]
        clock, self._clock = self._clock, Clock()  # a solution that came at the deadline still gets its certificate
        found = [[list(self._terms(expectation)) for expectation in expectations] for expectations in sums]
        self._clock = clock
        return [
            (terms, _levels([term for some in terms for term in some], expectations[0].count))
            for terms, expectations in zip(found, sums, strict=True)
        ]

    def _lagrangian(self, dual: Floats, ray: bool) -> Guide:
        shapes = {slot: (len(slot.stages), slot.table_width) for slot in self._all_slots() if slot.table_width > 1}
        tables, errors = ({slot: np.zeros(shape) for slot, shape in shapes.items()} for _ in range(2))
        lowest, doubt = np.zeros((2, self.problem.horizon + 1))
        leading = [*self.structure.costs, *(condition.expectations[0] for condition in self.structure.conditions)]
        weights = [np.full(cost.count, 1.0 - ray) for cost in self.structure.costs]
        for condition, (rows, factor) in zip(self.structure.conditions, self._rows, strict=True):
            weights.append(-factor * (dual[rows] if condition.equality else np.maximum(dual[rows], 0)))
        rounding, margin = (len(weights) + len(shapes) + 4) * EPSILON, RAY_MARGIN if ray else 1
        with np.errstate(all="ignore"):
            for expectation, multipliers, (terms, levels) in zip(leading, weights, self._tabulated, strict=True):
                if not multipliers.any():
                    continue
                stages = slice(expectation.first, expectation.first + expectation.count)
                lowest[stages] += multipliers * levels.values
                doubt[stages] += _weighted(multipliers, levels.errors + rounding * np.abs(levels.values))
                for term in (term for some in terms for term in some if term.slot in shapes):
                    weight, (entries, error, *_) = multipliers[term.places, None], term.table
                    tables[term.slot][term.part] += weight * entries
                    errors[term.slot][term.part] += _weighted(weight, error + rounding * np.abs(entries))
            for slot in shapes:
                least = slot.lowest(tables[slot], errors[slot] * margin, self._confined or self._envelope)
                lowest[slot.stages] += least
                doubt[slot.stages] += rounding * np.abs(np.where(least < np.inf, least, 0))
            lowest = np.fmax(lowest - doubt * margin, -np.inf)
        links = [
            self._link(condition.arrival, -multipliers, terms[1])
            for condition, multipliers, (terms, _) in zip(
                self.structure.conditions, weights[2:], self._tabulated[2:], strict=True
            )
            if condition.arrival is not None
        ]
        return _AffineGuide(self.problem, links, tail_sums(lowest))

    def _link(self, arrival: Node, multipliers: Floats, terms: list[Term]) -> "_Link":
        origins = np.zeros((3, self.problem.horizon))
        for term in terms:
            for row, values in zip(origins, (term.table.level, term.table.tail, term.table.level_error), strict=True):
                row[term.places] = values
        return _Link(self.problem.column_of[next(iter(arrival.names))], arrival.op, multipliers, origins)

    def moments(self, x: Floats) -> Moments:
        means, spreads = np.zeros((2, len(self.problem.names), self.problem.horizon + 1))
        for slot in self._all_slots():
            if slot.columns:
                where = np.ix_(np.array(slot.columns), slot.stages)
                means[where], spreads[where] = slot.statistics(x)
        weights = {
            variable.name: [
                Weights(slot.stages, slot.members, slot.weights(x)) for slot in self._set_slots(variable.name)
            ]
            for variable in self.problem.variables
            if variable.finite
        }
        return Moments(means, spreads, dict(weights))

    def _set_slots(self, name: str | None) -> list[SetSlot]:
        return [slot for slot in self.slots[name] if isinstance(slot, SetSlot)]

    def hidden_infeasibility(self, x: Floats) -> float:
        """In the literal form, a residual of 1e-9 in the moments can be a weight of -1."""
        slots = [slot for name in self.slots for slot in self._set_slots(name) if slot.form.name == "literal"]
        return max((-float(slot.raw_weights(x).min()) for slot in slots), default=0.0)

    def suggestions(self, x: Floats, random: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
        moments, states = self.moments(x), self.problem.state_count
        temperature = 0
        while True:
            points = moments.means + temperature * moments.spreads * random.choice([-1, 1], moments.means.shape)
            for variable in self.problem.variables:
                columns = np.array(self.problem.columns_of(variable))[:, None]
                for one in moments.weights.get(variable.name, ()):
                    scores = np.log(one.values) + temperature * random.gumbel(size=one.values.shape)
                    points[columns, one.stages] = one.members[scores.argmax(axis=1)].T
            yield points[:states], points[states:, :-1]
            temperature = 1


def _weighted(weights: Floats, errors: Floats) -> Floats:
    """Without a weight, even an unknown value does no harm."""
    return np.where(weights, np.abs(weights) * errors, 0.0)


@dataclass(frozen=True, eq=False)
class _Link:
    """`multipliers` times a state, or its cos or sin, less what the stage before has counted already.

    That is in `origins`, as a level, a tail and their error.
    """

    column: int
    function: str
    multipliers: Floats
    origins: Floats


class _AffineGuide(Guide):
    def __init__(self, problem: Problem, links: list[_Link], tails: Floats) -> None:
        self._links, self._tails = links, tails
        self._is_rounded = [
            name not in problem.exact_names and finite
            for name, finite in zip(problem.names, problem.finite, strict=True)
        ]
        self.bound = float(tails[0])

    def cost_to_go(self, stage: int, states: Floats, errors: Floats | None = None) -> Floats:
        total = np.full(states.shape[1], self._tails[stage])
        rounding = (len(self._links) + 4) * EPSILON
        total -= rounding * np.abs(total) if np.isfinite(self._tails[stage]) else 0
        for link in self._links:
            state, multiplier = states[link.column], link.multipliers[stage - 1]
            level, tail, error = link.origins[:, stage - 1]
            error = error if errors is None else error + errors[link.column]
            if self._is_rounded[link.column]:
                error = error + EPSILON * np.abs(state)
            if link.function != "input":
                state, error = getattr(np, link.function)(state), error + 8 * EPSILON
            value = state - level - tail
            total += multiplier * value - abs(multiplier) * (error + rounding * np.abs(value))
        return total
