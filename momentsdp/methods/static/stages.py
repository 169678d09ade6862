"""Bound a long horizon whose variables have no bounds, by a V that is linear in the states.

Backwards from the end, a small sum of squares proves l + V' - V >= 0 at each stage, however far its variables reach.
V has the plan's costates as slopes. Along an unbounded state they must be right to the last digit, or lean to the safe
side, so there the sum of squares chooses them. This is Arrow's condition, which any convex problem meets.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import islice

import numpy as np

from momentsdp.arithmetic import nodes
from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.nodes import Node, number, variable, walk
from momentsdp.arrays import Floats
from momentsdp.backends.native import one_blas_thread
from momentsdp.engine.costates import costates
from momentsdp.engine.method import WAIT, Slices, Work
from momentsdp.engine.tightening import variable_bounds
from momentsdp.frontend.algebra.expansion import NoExpansion, expand
from momentsdp.methods.static.polynomials import multiplied_out
from momentsdp.methods.static.squares import Certified, attempts, certify
from momentsdp.methods.static.unrolling import (
    Static,
    Unknown,
    data_at,
    exact_end,
    nearest_float,
    substituted,
    without_defined,
)
from momentsdp.problem.problem import Box
from momentsdp.problem.replay import Trajectory
from momentsdp.problem.variable_bounds import reach_of
from momentsdp.proof.claims import Bound
from momentsdp.proof.ledger import Ledger

MOST_PLANS, MOST_ATTEMPTS, SLICE = 4, 2, 0.1
# Of the gap that is asked for, the stages may lose this share in all.
AIMED_AT = 0.2


def by_stages(ledger: Ledger) -> Slices:
    problem, clock, cost = ledger.problem, ledger.clock, math.inf
    for _ in range(MOST_PLANS):
        while ledger.incumbent is None or ledger.cost >= cost - ledger.options.gap * abs(ledger.cost) / 10:
            yield WAIT
        yield Work(0.1)
        plan, cost, box, scope = ledger.incumbent, ledger.cost, variable_bounds(ledger).box.copy(), ledger.scope
        if np.isfinite(box.upper - box.lower)[:, :-1].all():
            return  # the relaxations can be certified
        with clock.phase("compile"):
            reach, states = reach_of(problem, clock).box, slice(problem.state_count)
            # A bound from the cutoff can lie on the plan, and leave the slope there in doubt.
            box.lower[states], box.upper[states] = reach.lower[states], reach.upper[states]
            slopes = costates(problem, plan, clock)
        if slopes is None:
            continue
        steps, bound = _Recursion(ledger, plan, box, slopes).steps(), None
        while bound is None:
            yield Work(SLICE)
            until = clock.work + SLICE
            with clock.phase("search"), one_blas_thread():
                while bound is None and clock.work < until:
                    bound = next(steps)
        ledger.post(Bound(bound, scope, "squares"))


class _Recursion:
    def __init__(self, ledger: Ledger, plan: Trajectory, box: Box, slopes: Floats) -> None:
        self.ledger, self.problem, self.box, self.slopes = ledger, ledger.problem, box, slopes
        self.points = np.vstack([plan.states, np.pad(plan.controls, ((0, 0), (0, 1)), "edge")])
        self.declared, spans = self.problem.declared_box(), np.abs(self.points).max(axis=1)
        self.sizes = np.where(spans > 0, spans, 1.0).tolist()
        allowed = ledger.options.gap * ledger.gap_scale.size(plan.cost, -math.inf)
        self.cost, self.share = plan.cost, Fraction(AIMED_AT * allowed / (self.problem.horizon + 1))

    def steps(self) -> Iterator[float | None]:
        """None after each step, and then the bound."""
        total, lost, later = Fraction(0), Fraction(0), list[Fraction]()
        for stage in range(self.problem.horizon, -1, -1):
            own = [Fraction(one) for one in self.slopes[:, stage].tolist()]
            unknowns, inputs, at_plan = self._variables(stage)
            is_open = np.flatnonzero(np.isinf(self.box.upper - self.box.lower)[: len(own), stage]).tolist()
            away = tuple(inputs[self.problem.names[at]] - Fraction(self.points[at, stage]) for at in is_open)
            static = replace(self._static(stage, inputs, own, later), unknowns=unknowns, decisions=away)
            value = rounded(nodes.substitute([static.cost], at_plan)[0])[0]
            found = (yield from self._proved(static, Fraction(value))) if math.isfinite(value) else Certified()
            lost += Fraction(value) - Fraction(found.bound) if found.bound > -math.inf else 0
            if found.bound == -math.inf or self.cost - lost < self.ledger.bound:
                yield -math.inf
                return
            total += Fraction(found.bound)
            for column, change in zip(is_open, found.weights, strict=True):
                own[column] += change
                total -= change * Fraction(self.points[column, stage])
            later = own
            yield None
        yield math.nextafter(nearest_float(total), -math.inf)

    def _ends(self, box: Box, column: int, stage: int) -> Unknown:
        name = self.problem.names[column]
        low, high = self.problem.outer(name, box.lower[column, stage], box.upper[column, stage])
        return Unknown(name, exact_end(float(low)), exact_end(float(high)))

    def _variables(self, stage: int) -> tuple[tuple[Unknown, ...], dict[str, Node], dict[str, Node]]:
        """Unknowns of about unit size, the stage's variables in them, and their values on the plan."""
        problem, unknowns, at_plan = self.problem, [], {}
        inputs = {one.name: one.initial for one in problem.states if stage == 0}
        for column in range(len(inputs), problem.state_count if stage == problem.horizon else len(problem.names)):
            one, point = self._ends(self.box, column, stage), Fraction(self.points[column, stage])
            origin = Fraction(one.low if one.low > -math.inf else one.high if one.high < math.inf else point)
            size = min(max(self.sizes[column], abs(point - origin)), one.high - one.low)
            inputs[one.name] = number(origin)
            if size:
                unit = Fraction(2) ** math.frexp(size)[1]
                low, high = (end if math.isinf(end) else (end - origin) / unit for end in (one.low, one.high))
                unknowns.append(Unknown(one.name, low, high))
                inputs[one.name] += unit * variable(one.name)
                at_plan[one.name] = number((point - origin) / unit)
        return tuple(unknowns), inputs, at_plan

    def _static(self, stage: int, inputs: dict[str, Node], own: list[Fraction], later: list[Fraction]) -> Static:
        """The cost is l + V' - V, without their constants."""
        problem, is_end = self.problem, stage == self.problem.horizon
        cost, constraints = problem.cost_and_constraints(is_end)
        formulas = [cost, *constraints, *(() if is_end else (one.next for one in problem.states))]
        paid, *values = substituted([one.expr for one in formulas], data_at(problem, stage) | inputs)
        relations, following = dict[bool, list[Node]]({False: [], True: []}), values[len(constraints) :]
        for constraint, value in zip(constraints, values, strict=False):
            relations[constraint.equality].append(value)
        for column, value in enumerate(following):
            relations[False] += self._ends(self.declared, column, stage + 1).limits(value)
        gained = (slope * value for slope, value in zip(later, following, strict=True))
        spent = (-slope * inputs[name] for slope, name in zip(own, problem.names, strict=False))
        return Static((), nodes.add(paid, *gained, *spent), tuple(relations[False]), tuple(relations[True]))

    def _proved(self, static: Static, value: Fraction) -> Generator[None, None, Certified]:
        """Its `decisions` are the open states, less the plan's. Any multiple of those may be taken from the cost."""
        clock = self.ledger.clock
        clock.count(static_steps=1)
        clock.check()
        if not static.unknowns:
            return Certified(Fraction(math.nextafter(rounded(static.cost)[0], -math.inf)))
        if (system := multiplied_out(without_defined(_lifted(static).with_values({})))) is None:
            return Certified()
        try:
            inputs = dict(zip(system.source.names, system.origin, strict=True))
            free = [system.cost.context().constant(0) + expand(one, inputs) for one in system.source.decisions]
        except NoExpansion:
            return Certified()
        for attempt in islice(attempts(system), MOST_ATTEMPTS):
            steps = certify(system, attempt, value, value - self.share, free)
            try:
                while True:
                    next(steps)
                    clock.count(local_steps=3)
                    yield
            except StopIteration as end:
                if end.value.bound > -math.inf:
                    return end.value
        return Certified()


def _lifted(static: Static) -> Static:
    """Each quotient and root is one more unknown, held by an equality."""
    done: dict[Node, Node] = {}
    unknowns, equalities = list(static.unknowns), list[Node]()
    for node in walk(static.formulas):
        parts = [done[one] for one in node.args] if node.names else []
        done[node] = nodes.rebuilt(node, parts) if parts else node
        if parts and node.op in ("div", "sqrt") and parts[-1].names:
            unknowns.append(Unknown(f"lifted {len(unknowns)}", Fraction(0) if node.op == "sqrt" else -math.inf))
            done[node] = new = variable(unknowns[-1].name)
            equalities.append(new * (parts[1] if node.op == "div" else new) - parts[0])
    return replace(
        static,
        unknowns=tuple(unknowns),
        cost=done[static.cost],
        inequalities=tuple(done[one] for one in static.inequalities),
        equalities=(*(done[one] for one in static.equalities), *equalities),
    )
