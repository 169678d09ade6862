"""A short horizon written out as one problem in its decisions, less those that an equality defines."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np

from momentsdp.arithmetic import nodes
from momentsdp.arithmetic.exact import rational, rounded, to_float
from momentsdp.arithmetic.intervals import INTERVALS
from momentsdp.arithmetic.nodes import ONE, ZERO, Node, call, number, variable, walk
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arithmetic.tightening import Boxes
from momentsdp.arrays import Floats
from momentsdp.frontend.algebra.affine import linear_terms, summands
from momentsdp.frontend.algebra.degree import Unknowns, is_polynomial
from momentsdp.frontend.model.statement import Circle, FiniteSets, Interval, Variable
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory

# An angle's range: a little more than a turn.
HALF_TURN = Fraction(315, 100)

End = Fraction | float
"""A float only where it is infinite."""


@dataclass(frozen=True, eq=False)
class Unknown:
    """It lies between `low` and `high`, and if `members` are given or it is `whole`, on those."""

    name: str
    low: End = -math.inf
    high: End = math.inf
    members: Numbers | None = None
    whole: bool = False

    @property
    def is_real(self) -> bool:
        return self.members is None and not self.whole

    @property
    def is_bounded(self) -> bool:
        return -math.inf < self.low and self.high < math.inf

    def meaning(self, value: float) -> Node:
        return self.members.meaning(value) if self.members else number(value)

    def limits(self, value: Node) -> list[Node]:
        """Its bounds, as inequalities on a value that stands for it."""
        ends = ((1, self.low), (-1, self.high))
        return [sign * (value - end) for sign, end in ends if isinstance(end, Fraction)]


@dataclass(frozen=True, eq=False)
class Static:
    """Minimise `cost` where the `inequalities` are not negative and the `equalities` are zero.

    Every plan is such a point. If `is_faithful`, every such point is a plan too. `decisions` are the controls at a
    point, stage by stage.
    """

    unknowns: tuple[Unknown, ...]
    cost: Node
    inequalities: tuple[Node, ...] = ()
    equalities: tuple[Node, ...] = ()
    decisions: tuple[Node, ...] = ()
    is_faithful: bool = False

    @property
    def formulas(self) -> tuple[Node, ...]:
        return (self.cost, *self.inequalities, *self.equalities)

    @cached_property
    def names(self) -> list[str]:
        return [one.name for one in self.unknowns]

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """Rounded outwards."""
        lower = [outer_ends(number(one.low))[0] if one.low > -math.inf else -np.inf for one in self.unknowns]
        upper = [outer_ends(number(one.high))[1] if one.high < math.inf else np.inf for one in self.unknowns]
        return np.array(lower, float), np.array(upper, float)

    def with_values(self, values: Mapping[str, Node]) -> "Static":
        """Without these unknowns, and without their bounds."""
        parts = ((self.cost,), self.inequalities, self.equalities, self.decisions)
        cost, inequalities, equalities, decisions = (tuple(nodes.substitute(part, values)) for part in parts)
        return Static(
            tuple(one for one in self.unknowns if one.name not in values),
            cost[0],
            tuple(one for one in dict.fromkeys(inequalities) if one.exact is None or one.exact < 0),
            tuple(one for one in dict.fromkeys(equalities) if one.exact != 0),
            decisions,
            self.is_faithful,
        )

    def controls(self, point: Floats, horizon: int) -> Floats:
        """The (controls, N) array of a point, rounded only at the end."""
        values = {one.name: one.meaning(value) for one, value in zip(self.unknowns, point.tolist(), strict=True)}
        return np.array([rounded(one)[0] for one in nodes.substitute(self.decisions, values)]).reshape(horizon, -1).T

    def values_in(self, problem: Problem, plan: Trajectory) -> dict[str, Node]:
        """Of the unknowns that `unroll` made."""
        rows = zip(problem.names, [*plan.states.tolist(), *plan.controls.tolist()], strict=True)
        known = {_label(name, stage): value for name, row in rows for stage, value in enumerate(row)}
        return {one.name: one.meaning(known[one.name]) for one in self.unknowns}

    def without_constant(self) -> tuple["Static", Fraction]:
        """A large constant in the cost would round away the rest."""
        terms = summands(self.cost)
        if not (constant := terms.get(ONE, ZERO).exact):
            return self, Fraction(0)
        rest = nodes.add(*(factor * atom for atom, factor in terms.items() if atom is not ONE))
        return replace(self, cost=rest), constant

    def cases(self, most: int) -> Iterator["Static"]:
        """One problem for each combination of the finite unknowns, or this one if there are more than `most`."""
        sets = {one.name: one.members for one in self.unknowns if one.members}
        if math.prod(map(len, sets.values())) > most:
            yield self
            return
        for values in product(*([one.node(at) for at in range(len(one))] for one in sets.values())):
            yield without_defined(self.with_values(dict(zip(sets, values, strict=True))))


def outer_ends(constant: Node) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        low, high = INTERVALS["constant"](constant)
    return float(low), float(high)


def exact_end(value: float) -> End:
    return Fraction(value) if math.isfinite(value) else value


def nearest_float(value: End) -> float:
    return to_float(rational(value)) if isinstance(value, Fraction) else value


def unroll(problem: Problem) -> Static:
    """A state is its formula in the earlier decisions. One on a finite set is an unknown, held to its formula."""
    unknowns: list[Unknown] = []
    costs: list[Node] = []
    decisions: list[Node] = []
    relations: dict[bool, list[Node]] = {False: [], True: []}
    is_faithful = all(len(one.names) == 1 for one in problem.controls)

    def chosen(owner: Variable, name: str, stage: int, data: Mapping[str, Node]) -> Node:
        unknown = _unknown(owner, name, stage, data)
        if unknown.members and len(unknown.members) == 1:
            return unknown.members.node(0)
        if unknown.low == unknown.high:
            return number(unknown.low)
        unknowns.append(unknown)
        return variable(unknown.name)

    states = {one.name: one.initial for one in problem.states}
    for stage in range(problem.horizon + 1):
        terminal, data = stage == problem.horizon, data_at(problem, stage)
        controls = {} if terminal else {n: chosen(one, n, stage, data) for one in problem.controls for n in one.names}
        decisions += controls.values()
        cost, constraints = problem.cost_and_constraints(terminal)
        formulas = [cost, *constraints, *(() if terminal else (one.next for one in problem.states))]
        values = substituted([one.expr for one in formulas], data | states | controls)
        is_faithful &= all(is_polynomial(one, Unknowns(one.names)) for one in values)
        costs.append(values[0])
        for constraint, value in zip(constraints, values[1:], strict=False):
            relations[constraint.equality].append(value)
        for state, value in zip(problem.states, values[1 + len(constraints) :], strict=False):
            data, states[state.name] = data_at(problem, stage + 1), value
            if isinstance(state.domain, FiniteSets):
                states[state.name] = member = chosen(state, state.name, stage + 1, data)
                relations[True].append(call("sin", value - member) if state.angle else value - member)
                relations[False] += [call("cos", value - member)] * state.angle
            elif isinstance(state.domain, Interval):
                ends = zip((1, -1), _ends(state.domain, stage + 1, data), strict=True)
                relations[False] += [sign * (value - end) for sign, end in ends if end is not None]
                is_faithful &= not state.domain.integer
    is_faithful &= all(
        end is None or end.exact is not None
        for one in problem.controls
        if isinstance(one.domain, Interval)
        for stage in range(problem.horizon)
        for end in _ends(one.domain, stage, data_at(problem, stage))
    )
    inequalities, equalities = tuple(relations[False]), tuple(relations[True])
    static = Static(tuple(unknowns), nodes.add(*costs), inequalities, equalities, tuple(decisions), is_faithful)
    return without_defined(static.with_values({}), most_names=2)


def without_defined(static: Static, most_names: float = math.inf) -> Static:
    """While an equality reads a x + (terms without x) = 0 for an a that is never 0, put its value in the place of x.

    An equality in two unknowns leaves a sum of terms in one unknown as such a sum.
    """
    while True:
        short = replace(static, equalities=tuple(one for one in static.equalities if len(one.names) <= most_names))
        found = min(_definitions(short), key=_limits_lost, default=None)
        if not (found := found or min(_quotients(short), key=_limits_lost, default=None)):
            return static
        equality, unknown, value = found
        static = replace(
            static,
            inequalities=(*static.inequalities, *unknown.limits(value)),
            equalities=tuple(one for one in static.equalities if one is not equality),
        ).with_values({unknown.name: value})


def _limits_lost(definition: tuple[Node, Unknown, Node]) -> int:
    return len(definition[1].limits(ZERO))


def _definitions(static: Static) -> Iterator[tuple[Node, Unknown, Node]]:
    for equality, terms in zip(static.equalities, linear_terms(static.equalities), strict=True):
        for unknown in static.unknowns:
            others = dict(terms)
            factor = others.pop(variable(unknown.name), ZERO)
            is_alone = all(unknown.name not in atom.names for atom in others)
            if unknown.is_real and is_alone and abs(rounded(factor)[0]) > 0:
                yield equality, unknown, nodes.add(*(-weight / factor * atom for atom, weight in others.items()))


def _quotients(static: Static) -> Iterator[tuple[Node, Unknown, Node]]:
    """These spoil a polynomial, so they are only for a cost that is none."""
    if not static.equalities or is_polynomial(static.cost, Unknowns(static.cost.names)):
        return
    boxes = Boxes({}, dict(zip(static.names, zip(*static.box, strict=True), strict=True)))
    for equality, unknown in product(static.equalities, static.unknowns):
        (terms,) = linear_terms([equality], [unknown.name])
        if unknown.is_real and terms.keys() == {ONE, variable(unknown.name)}:
            low, high = boxes.range_of(factor := terms[variable(unknown.name)])
            if low > 0 or high < 0:
                yield equality, unknown, -terms[ONE] / factor


def _label(name: str, stage: int) -> str:
    return f"{name} at {stage}"


def data_at(problem: Problem, stage: int) -> dict[str, Node]:
    series = problem.stated.series.items()
    return {"t": number(stage), **{name: one.node(stage) for name, one in series if math.isfinite(one.floats[stage])}}


def _ends(domain: Interval, stage: int, data: Mapping[str, Node]) -> list[Node | None]:
    floats = float(domain.lower[stage]), float(domain.upper[stage])
    return [
        None if math.isinf(end) else number(end) if formula is None else substituted([formula], data)[0]
        for end, formula in zip(floats, domain.exact, strict=True)
    ]


def _unknown(owner: Variable, name: str, stage: int, data: Mapping[str, Node]) -> Unknown:
    domain, label = owner.domain, _label(name, stage)
    if isinstance(domain, Circle):
        return Unknown(label, -HALF_TURN, HALF_TURN)
    members = None
    if isinstance(domain, FiniteSets):
        members = Numbers(np.unique(domain.at(stage)[:, owner.names.index(name)]), domain.written)
        ends: Sequence[Node | None] = members.node(0), members.node(-1)
    else:
        ends = _ends(domain, stage, data)
    low, high = (
        open_end if end is None else exact_end(outer_ends(end)[side]) if end.exact is None else end.exact
        for side, (end, open_end) in enumerate(zip(ends, (-math.inf, math.inf), strict=True))
    )
    return Unknown(label, low, high, members, isinstance(domain, Interval) and domain.integer)


def substituted(roots: Sequence[Node], values: Mapping[str, Node]) -> list[Node]:
    """Also drops each `snap`, which does not hold at the points between the members of a set."""
    done: dict[Node, Node] = {}
    for node in walk(roots):
        if node.op == "input":
            done[node] = values[node.payload]
        elif node.op == "snap":
            done[node] = done[node.args[0]]
        else:
            done[node] = nodes.rebuilt(node, [done[one] for one in node.args]) if node.names else node
    return [done[root] for root in roots]
