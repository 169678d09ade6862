"""Rewrite a whole problem, stage by stage, as a mixed-integer program with convex squares.

Dwell times become the turn-on inequalities of Rajan and Takriti (2005): with y_t the indicator
of a value and s_t = y_t (1 - y_{t-1}) the start of a run, a least length L means s_{t-L+1} + ... + s_t <= y_t.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, pairwise, product

import numpy as np

from momentsdp.arithmetic import exact
from momentsdp.arithmetic.nodes import Node
from momentsdp.arithmetic.program import Rules, program_of
from momentsdp.arrays import Floats
from momentsdp.frontend.algebra.affine import collected, summands
from momentsdp.frontend.model.statement import Circle, Constraint, Dwell, FiniteSets, Interval, State, Variable
from momentsdp.lowering.linear.builder import ABOVE, BELOW, Builder, Contradiction, Grid
from momentsdp.lowering.linear.choices import MOST_ENTRIES, Listed
from momentsdp.lowering.linear.forms import ONE, TRUE, ZERO, End, Form, NotLinear, from_float, inner, total
from momentsdp.lowering.linear.formulas import Formulas, degrees_between_kinks
from momentsdp.lowering.linear.gadgets import Gadgets
from momentsdp.lowering.linear.perspective import Case, Split, add_counts, by_case
from momentsdp.problem.exact_stage import ExactStage
from momentsdp.problem.problem import Box, Problem

# A column takes about a kilobyte while it is built, and a solver would not get far with more.
MOST_COLUMNS = 500_000
# A square of a quadratic is seldom convex, and with more variables than this it takes long to find that out.
MOST_WITH_NESTED_SQUARES = 50


@dataclass(frozen=True, eq=False)
class Rewritten:
    """`values[name][t]` is a variable as a form. `indicators[control, t]` has those of a listed control's members.

    `ranges` are known to hold, but the rewriting did not rely on them. Dwell counters have no values. It
    `has_holes` if a formula has no value for some members, which no plan can then use. `counts` are the columns that
    add up a control whose values are written as cases.
    """

    builder: Builder
    cost: Form
    values: dict[str, list[Form]]
    indicators: dict[tuple[str, int], dict[tuple[float, ...], Form]]
    ranges: list[tuple[Form, End, End]]
    has_holes: bool
    counts: list[int]


def is_candidate(problem: Problem) -> bool:
    if any(isinstance(one.domain, Circle) for one in problem.variables):
        return False
    on_lattice = {state.name for state, steps in zip(problem.states, problem.denominators, strict=True) if steps}
    continuous = {
        one.name for one in problem.variables if isinstance(one.domain, Interval) and not one.domain.integer
    } - on_lattice
    formulas = [*problem.formulas, *(one.next for one in problem.states)]
    degrees = degrees_between_kinks([one.expr for one in formulas], continuous)
    if degrees is None or (max(degrees) > 2 and len(problem.names) > MOST_WITH_NESTED_SQUARES):
        return False
    of_states = zip(problem.states, degrees[len(problem.formulas) :], strict=True)
    return not any(state.integrated and degree > 2 for state, degree in of_states) and not any(
        degree > 1 and isinstance(one, Constraint) and one.equality and not _names_a_square(problem, one.expr)
        for one, degree in zip(formulas, degrees, strict=True)
    )


def _names_a_square(problem: Problem, equality: Node) -> bool:
    """As a discretised running cost does: one free control equals a sum of squares, and nothing squares it in turn."""
    terms = summands(equality)
    plain = [problem.owners[problem.column_of[one.payload]] for one in terms if one.payload in problem.column_of]
    curved = [one for one in terms if one.names and one.op != "input"]
    return (
        len(plain) == 1
        and isinstance(domain := plain[0].domain, Interval)
        and bool(np.isinf([domain.lower, domain.upper]).all())
        and all(one.op == "power" and one.payload == 2 and plain[0].name not in one.names for one in curved)
    )


def rewrite(problem: Problem, box: Box, check: Callable[[], None]) -> Rewritten:
    """For the plans inside the box. Raises `NotLinear`, or `Contradiction` if it finds that there are none."""
    stated = problem.stated
    formulas = [stated.stage_cost, *stated.constraints, *(state.next for state in stated.states)]
    if not problem.has_finite_controls_only and (split := Split(problem, [one.expr for one in formulas])).applies:
        with suppress(NotLinear):
            return _rewritten(problem, box, check, split)
    return _rewritten(problem, box, check, None)


def _rewritten(problem: Problem, box: Box, check: Callable[[], None], split: Split | None) -> Rewritten:
    try:
        return exact.settled(lambda rules: _Rewriter(problem, box, rules, check, split).run())
    except (exact.Undecided, RecursionError):
        raise NotLinear from None


class _Rewriter:
    def __init__(
        self, problem: Problem, box: Box, rules: Rules, check: Callable[[], None], split: Split | None
    ) -> None:
        self.split = split
        self._axes: list[list[Form]] = []
        self.problem, self.box, self.check, self.builder = problem, box, check, Gadgets()
        self.exact = ExactStage(problem.stated, rules)
        self.formulas = Formulas(self.builder, problem.names, rules, check)
        self.choices = self.formulas.choices
        self.indicators: dict[tuple[str, int], dict[tuple[float, ...], Form]] = {}
        self.ranges: list[tuple[Form, End, End]] = []

    def run(self) -> Rewritten:
        stated, builder, formulas = self.problem.stated, self.builder, self.formulas
        counters = {name for dwell in stated.dwells for name in dwell.states}
        counted = {one.expr for dwell in stated.dwells for one in dwell.constraints}
        states = [state for state in stated.states if state.name not in counters]
        rules = [
            [one for one in group if one.expr not in counted and counters.isdisjoint(one.expr.names)]
            for group in (stated.constraints, stated.terminal_constraints)
        ]
        values = {state.name: [self.constant(formulas.number(state.initial))] for state in states}
        values |= {name: [] for control in stated.controls for name in control.names}
        exprs = collected([*(state.next.expr for state in states), stated.stage_cost.expr])
        split, costs = self.split, []
        if split:
            inside, exprs = map(list, zip(*map(split.parts, exprs), strict=True))
            in_cases = [one for one in rules[False] if split.covers(one.expr)]
            rules[False] = [one for one in rules[False] if one not in in_cases]
        *following, stage_cost = exprs
        for stage in range(stated.horizon + 1):
            self.check()
            terminal = stage == stated.horizon
            for control in () if terminal else stated.controls:
                for name, form in zip(control.names, self.variable(control, stage), strict=True):
                    values[name].append(form)
            inputs = {name: forms[stage] for name, forms in values.items() if stage < len(forms)}
            added = (
                self.in_cases(split, stage, inputs, inside, in_cases)
                if split and not terminal
                else [Form()] * len(exprs)
            )
            formulas.enter(self.exact.data(stage), inputs)
            for constraint in rules[terminal]:
                builder.require(formulas.form(constraint.expr), constraint.equality)
            costs.append(formulas.form(stated.terminal_cost.expr if terminal else stage_cost) + added[-1])
            for state, expr, more in () if terminal else zip(states, following, added, strict=False):
                values[state.name].append(self.state(state, stage + 1, formulas.form(expr) + more))
            if len(builder.columns) > MOST_COLUMNS:
                raise NotLinear
            if stage == 1:  # a model that is not convex is found out early
                self.meet_needs(costs)
        for dwell in stated.dwells:
            self.keep_dwell(dwell)
        cost = self.meet_needs(costs)
        counted_names = [name for one in (split.controls if split else ()) for name in one.names]
        counts = [column for name in counted_names for column in add_counts(builder, values[name], cost)]
        return Rewritten(builder, cost, values, self.indicators, self.ranges, self.choices.has_holes, counts)

    def in_cases(
        self, split: Split, stage: int, inputs: dict[str, Form], exprs: list[Node], constraints: list[Constraint]
    ) -> list[Form]:
        """The values of the expressions; the constraints are required."""
        axes, options = [], []
        for control in split.controls:
            listed = self.indicators[control.name, stage]
            written = control.domain.written if isinstance(control.domain, FiniteSets) else {}
            members = [[self.constant(self.exact.meaning(written, value)) for value in member] for member in listed]
            axes.append(list(listed.values()))
            options.append([list(zip(control.names, member, strict=True)) for member in members])
        self._axes += axes
        indicators = self.choices.join(axes, list(product(*(range(len(axis)) for axis in axes))))
        cases = [Case(one, dict(chain(*picks))) for one, picks in zip(indicators, product(*options), strict=True)]
        nodes = [*exprs, *(one.expr for one in constraints)]
        found = by_case(self.formulas, cases, nodes, self.exact.data(stage), inputs)
        for constraint, forms in zip(constraints, found[len(exprs) :], strict=True):
            for form in forms:
                self.builder.require(form, constraint.equality)
        return list(map(total, found[: len(exprs)]))

    def meet_needs(self, costs: list[Form]) -> Form:
        """A square that is limited on both sides may well be pushed the convex way only; any other is not convex."""
        builder, cost = self.builder, total(costs) * int(self.problem.sign)
        builder.need(cost, ABOVE)
        builder.meet_needs(self.check)
        if any(builder.columns[one].needs == BELOW or cost.terms.get(one, 0) < 0 for one in builder.loose):
            raise NotLinear
        return cost

    def constant(self, value: exact.Exact) -> Form:
        return self.choices.value(Listed([TRUE], [value]))

    def declared(self, domain: Interval, stage: int) -> list[End]:
        ends: list[End] = []
        for floats, formula in zip((domain.lower, domain.upper), domain.exact, strict=True):
            if not math.isfinite(floats[stage]):
                ends.append(None)
            elif formula is None:
                ends.append(exact.decimal(float(floats[stage])))
            else:
                value = program_of((formula,)).run(self.exact.rules, self.exact.data(stage))[0]
                ends.append(self.builder.rational(value))
        return ends

    def boxed(self, name: str, stage: int) -> tuple[End, End]:
        """Moved out to short numbers. An end a rounding error beyond a constraint would blur what that says exactly."""
        column = self.problem.column_of[name]
        low, high = float(self.box.lower[column, stage]), float(self.box.upper[column, stage])
        ends = []
        for side, end in ((-1, low), (1, high)):
            size = max(high - low if high - low < 1e20 else min(abs(end), 1), abs(end) * 2.0**-26)
            step = math.ldexp(1, math.frexp(size)[1] - 12) if math.isfinite(end) and size > 1e-200 else 0
            ends.append(from_float(side * math.ceil(side * end / step) * step if step else end))
        return ends[0], ends[1]

    def members(self, variable: Variable, domain: FiniteSets, stage: int) -> Floats:
        members = domain.at(stage)
        members = members[self.box.holds(self.problem.columns_of(variable), stage, members)]
        if not len(members):
            raise Contradiction
        return members

    def progression(self, domain: FiniteSets, members: Floats) -> tuple[End, End, Grid] | None:
        """The ends and the grid of more than two evenly spaced rationals."""
        if members.shape[1] > 1 or len(members) <= 2:
            return None
        line = members[:, 0]
        if not domain.written and (np.diff(line) == 1).all() and line[0] == round(line[0]):
            return from_float(line[0]), from_float(line[-1]), Grid(ZERO, ONE)
        values = [self.exact.meaning(domain.written, value) for value in line.tolist()]
        if any(type(value) is not exact.fmpq for value in values):
            return None
        step = values[1] - values[0]
        is_even = all(after - before == step for before, after in pairwise(values))
        return (values[0], values[-1], Grid(values[0], step)) if is_even else None

    def variable(self, variable: Variable, stage: int) -> list[Form]:
        """Free within its domain."""
        domain, builder = variable.domain, self.builder
        if isinstance(domain, Interval):
            lows, highs = zip(self.declared(domain, stage), self.boxed(variable.name, stage), strict=True)
            grid = Grid(ZERO, ONE) if domain.integer else None
            return [builder.column(inner(max, *lows), inner(min, *highs), grid, domain.integer)]
        if not isinstance(domain, FiniteSets):
            raise NotLinear
        members = self.members(variable, domain, stage)
        dwells = any(dwell.control == variable.name for dwell in self.problem.stated.dwells)
        is_split = self.split is not None and variable in self.split.controls
        if not dwells and not is_split and (even := self.progression(domain, members)):
            return [builder.column(*even, integer=True)]
        if len(members) > 16 * MOST_ENTRIES:
            raise NotLinear
        indicators = self.choices.one_of(len(members))
        self.indicators[variable.name, stage] = dict(zip(map(tuple, members.tolist()), indicators, strict=True))
        return [
            self.choices.value(Listed(indicators, [self.exact.meaning(domain.written, value) for value in line]))
            for line in members.T.tolist()
        ]

    def state(self, state: State, stage: int, form: Form) -> Form:
        """A next value, held to the state's domain."""
        domain, builder = state.domain, self.builder
        self.choices.merged(form)
        known, grid = self.choices.known(form), builder.grid(form)
        if known and builder.is_direct(form):
            found = [self.exact.nearest(state, stage, value) for value in known.values] if builder.is_rational else []
            if found and not state.angle and not any(distance for _, distance in found):
                return form
        if isinstance(domain, Interval) and (not domain.integer or (grid and grid.offset.q == grid.step.q == 1)):
            return self.between(state, stage, form, *self.declared(domain, stage))
        if isinstance(domain, FiniteSets) and grid and not state.angle:
            even = self.progression(domain, self.members(state, domain, stage))
            if even and all((part / even[2].step).q == 1 for part in (grid.step, grid.offset - even[0])):
                return self.between(state, stage, form, *even[:2])
        (value,) = self.variable(state, stage)
        miss = form - value
        if state.angle:
            turn = builder.rational(2 * exact.arb.pi())
            low, high = (None if end is None else end / turn for end in builder.span(miss))
            miss -= builder.column(low, high, Grid(ZERO, ONE), integer=True) * turn
        builder.require(miss, equality=True)
        return value

    def between(self, state: State, stage: int, form: Form, low: End, high: End) -> Form:
        builder = self.builder
        first, last = (None, None) if state.finite else self.boxed(state.name, stage)
        if len(form.terms) > 1:
            for sign, end in ((1, low), (-1, high)):
                if end is not None and not builder.is_nonnegative(slack := (form - end) * sign):
                    builder.need(slack, BELOW)
            near = inner(max, low, first), inner(min, high, last)
            form = builder.named(form, *near) if builder.is_direct(form) else builder.named(form, low, high, near)
        else:
            builder.restrict(form, low, high)
        self.ranges.append((form, first, last))
        return form

    def keep_dwell(self, dwell: Dwell) -> None:
        builder, horizon = self.builder, self.problem.horizon
        stages = [self.indicators[dwell.control, stage] for stage in range(horizon)]
        switches = []
        for member in sorted({one for stage in stages for one in stage} | ({dwell.before} if dwell.before else set())):
            self.check()
            least = dwell.stays.get(member[0], 1)
            holds = [stage.get(member, Form()) for stage in stages]
            if member == dwell.before and dwell.held < least:
                for indicator in holds[: least - int(dwell.held)]:
                    builder.require(indicator - 1, equality=True)
            earlier = [holds[0] if dwell.before is None else Form(int(member == dwell.before)), *holds]
            starts = [now - builder.product(now, then) for now, then in zip(holds, earlier, strict=False)]
            switches += starts
            for stage in range(1, horizon if least > 1 else 0):
                self.check()
                builder.require(holds[stage] - total(starts[max(stage - least + 1, 0) : stage + 1]))
        if dwell.max_switches is not None:
            builder.require(Form(dwell.max_switches) - total(switches))
