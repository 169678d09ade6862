"""The multiple-shooting form of a model (Bock and Plitt, 1984), scaled for Ipopt.

    minimise   sum_t cost(z_t) + PENALTY sum (p + q)
    subject to next(z_t) = x_{t+1},   equalities(z_t) + p - q = 0,   inequalities(z_t) + p >= 0,   p, q >= 0

Every state and control z = centre + radius y is an unknown, measured from the start, and each row and the cost is
divided by its slope in y. The slacks p and q give an infeasible choice of finite controls a cost and multipliers,
which show a search the way out; a strict solve holds them at zero.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.casadi_rules import casadi_rules
from momentsdp.arithmetic.kernel import Kernel
from momentsdp.arithmetic.nodes import Node, number, rebuilt, variable, walk
from momentsdp.arithmetic.program import Program, program_of
from momentsdp.arrays import Floats, Ints
from momentsdp.backends.ipopt import Effort, Element, SparseProgram, in_casadi
from momentsdp.errors import TooLargeError
from momentsdp.frontend.model.statement import HELPER_MARK
from momentsdp.local.rollout import stacked
from momentsdp.local.smoothing import Part, recentred, smoothed
from momentsdp.resources import Clock

# In units of the cost's slope. It must exceed the multipliers; where it does not, the strict solve still follows.
PENALTY = 300.0
# Slopes are also taken this share of a radius away, since they may all vanish at the start.
NUDGE = 0.05
# Each operation passes through Python once, at about 10 microseconds, in a time slice that cannot be stopped.
MOST_OPERATIONS = 200_000
# No solve gets more seconds than this at once, nor more than half of what is left.
LONGEST_SOLVE = 20.0

Data = Mapping[str, Any]


class Scales(NamedTuple):
    """For each unknown, for each row of the stage and of the end, and for the cost."""

    radius: Floats
    rows: tuple[Floats, ...]
    cost: float


@dataclass(frozen=True, eq=False)
class Task:
    """`point` and its bounds are (unknowns, N + 1). `data` has N + 1 values of every other input."""

    point: Floats
    lower: Floats
    upper: Floats
    data: Data


@dataclass(frozen=True, eq=False)
class Solution(Task):
    """`merit` is the cost with the penalty, and `miss` the largest scaled miss. The multipliers are scaled too."""

    scales: Scales
    cost: float
    merit: float
    miss: float
    multipliers: list[Floats]
    bound_multipliers: Floats
    converged: bool


class _Element:
    """The stage or the end. What holds no unknown is worked out in NumPy, and reaches CasADi as data."""

    def __init__(self, part: Part, names: Sequence[str], origin: Floats, stages: Ints, label: str) -> None:
        self.names, self.stages = names, stages
        self.true_values = Kernel(part.outputs)
        self.part, self.kinks = smoothed(part, names, label)
        self.origin = origin
        if origins := {
            name: number(Fraction(value)) for name, value in zip(names, origin.tolist(), strict=False) if value
        }:
            self.part = recentred(self.part, origins, names)
        self.arguments = Kernel([kink.argument for kink in self.kinks])
        self.links, self.equalities = len(part.next), len(part.next) + len(part.equalities)
        self.constraints = self.equalities + len(part.inequalities)
        self.row_count = self.constraints + len(self.kinks)
        self.slacks = self.row_count + self.equalities - 2 * self.links
        free, given, done = frozenset(names), dict[Node, str](), dict[Node, Node]()

        def read(node: Node) -> Node:
            if node not in done and node.names:
                return variable(given.setdefault(node, f"given{HELPER_MARK}{len(given)}"))
            return done.get(node, node)

        for node in walk(self.part.outputs):
            if not free.isdisjoint(node.names):
                done[node] = rebuilt(node, [read(one) for one in node.args])
        self.program = Program([read(one) for one in self.part.outputs])
        self.given, self.given_names = Kernel(list(given)), list(given.values())

    def placed_at(self, places: Ints) -> Element:
        import casadi

        width = len(self.names) + self.links
        sizes = {"y": width, "slack": self.slacks, "centre": width, "radius": width}
        sizes |= {"rows": self.row_count, "cost": 1, "given": len(self.given_names)}
        y, slack, *data = (casadi.SX.sym(name, size) for name, size in sizes.items())
        centre, radius, row_weights, cost_weight, given = data
        values = [*casadi.vertsplit(centre + radius * y)] if width else []
        inputs = dict(zip(self.names, values, strict=False))
        inputs.update(zip(self.given_names, casadi.vertsplit(given), strict=False))
        cost, *rows = self.program.run(casadi_rules(), inputs)
        rows = [row - values[len(self.names) + at] if at < self.links else row for at, row in enumerate(rows)]
        rows = [row * row_weights[at] for at, row in enumerate(rows)]
        for at, (row, sign) in enumerate(self._slack_rows()):
            rows[row] += sign * slack[at]
        return Element(
            casadi.vertcat(y, slack),
            casadi.vertcat(*data),
            cost * cost_weight + PENALTY * casadi.sum1(slack),
            casadi.vertcat(casadi.SX(0, 1), *rows),
            places,
        )

    def _slack_rows(self) -> list[tuple[int, int]]:
        ends = ((1, self.row_count), (-1, self.equalities))
        return [(row, sign) for sign, end in ends for row in range(self.links, end)]

    def inputs(self, point: Floats, data: Data) -> dict[str, Any]:
        inputs = {name: values[self.stages] for name, values in data.items()}
        return inputs | dict(zip(self.names, point[:, self.stages], strict=False))

    def evaluate(self, kernel: Kernel, point: Floats, data: Data) -> Floats:
        with np.errstate(all="ignore"):
            return stacked(kernel(self.inputs(point, data)), len(self.stages))

    def window(self, values: Floats) -> Floats:
        """Of an (unknowns, N + 1) array, what each copy of the element reads."""
        own = values[: len(self.names), self.stages]
        return np.vstack([own, values[: self.links, self.stages + 1]]) if self.links else own

    def data(self, task: Task, radius: Floats, rows: Floats, cost: float) -> Floats:
        shared = np.concatenate([radius[: len(self.names)], radius[: self.links], 1 / rows, [1 / cost]])
        given = np.nan_to_num(self.evaluate(self.given, task.point, task.data), posinf=1e30, neginf=-1e30)
        return np.vstack(
            [
                self.window(task.point - self.origin[:, None]),
                np.repeat(shared[:, None], len(self.stages), axis=1),
                given,
            ]
        )


class Shooting:
    """`names` are the unknowns: first the states, in the order of `stage.next`, then the controls.

    Inside the solver a state is measured from its `origin`, which is 0 unless it lies far from there.
    """

    def __init__(
        self, names: Sequence[str], origin: Floats, stage: Part, end: Part, horizon: int, clock: Clock
    ) -> None:
        self.names, self.state_count, self.horizon, self.clock = names, len(stage.next), horizon, clock
        if len(program_of((*stage.outputs, *end.outputs))) > MOST_OPERATIONS:
            raise TooLargeError("the stage has too many operations for Ipopt")
        self.elements = (
            _Element(stage, names, origin, np.arange(horizon), "stage"),
            _Element(end, names[: self.state_count], origin, np.array([horizon]), "end"),
        )
        self._operations = len(self.elements[0].program)
        clock.count(differentiated_operations=self._operations * (1 + len(names) ** 0.5))
        self.origin = origin
        self.has_kinks = any(element.kinks for element in self.elements)
        self._size = len(names) * (horizon + 1)
        places, size, placed = np.arange(self._size).reshape(horizon + 1, -1).T, self._size, []
        with in_casadi() as interrupted:

            def check() -> None:
                if interrupted.is_set():
                    raise KeyboardInterrupt
                clock.check()

            for element in self.elements:
                check()
                slacks = size + np.arange(element.slacks * len(element.stages)).reshape(len(element.stages), -1).T
                placed.append(element.placed_at(np.vstack([element.window(places), slacks])))
                size += slacks.size
            self.program, self._slack_count = SparseProgram(placed, size, check), size - self._size

    def with_kinks(self, task: Task, radius: Floats, share: float, sides: bool = False) -> Task:
        """Kinks rounded over this share of their argument's size; or held on the sides that the point is on."""
        data, nudged = dict(task.data), _nudged(task, radius)
        for element in self.elements:
            here, there = (
                np.nan_to_num(element.evaluate(element.arguments, one, data)) for one in (task.point, nudged)
            )
            sizes = np.abs(there - here).max(axis=1, initial=0) / NUDGE
            for kink, values, size in zip(element.kinks, here, sizes, strict=True):
                data[kink.width], data[kink.side] = np.full(self.horizon + 1, share * size), np.zeros(self.horizon + 1)
                data[kink.side][element.stages] = np.where(values < 0, -1, 1) * sides
        return Task(task.point, task.lower, task.upper, data)

    def scales(self, task: Task, radius: Floats) -> Scales:
        slopes = [self._steepest(replace(task, point=one), radius) for one in (task.point, _nudged(task, radius))]
        rows = [np.maximum(*(one[0][which] for one in slopes)).max(axis=1) for which in range(2)]
        for element, sizes in zip(self.elements, rows, strict=True):
            sizes[: element.links] = radius[: element.links]
        return Scales(radius, tuple(np.where(one > 0, one, 1.0) for one in rows), max(one[1] for one in slopes) or 1.0)

    def _steepest(self, task: Task, radius: Floats) -> tuple[list[Floats], float]:
        """The largest slope of each row at each stage, and of the cost, along the unknowns that are free."""
        rows, cost = [], 0.0
        for which, element in enumerate(self.elements):
            gradient, jacobian = self.program.slopes(which, element.data(task, radius, np.ones(element.row_count), 1.0))
            is_free = np.pad(element.window(task.lower < task.upper), ((0, element.slacks), (0, 0)))
            rows.append(np.zeros((element.row_count, len(element.stages))))
            np.maximum.at(rows[-1], jacobian.rows, _sizes(jacobian.values) * is_free[jacobian.columns])
            cost = max(cost, float((_sizes(gradient) * is_free).max(initial=0)))
        return rows, cost

    def solve(self, task: Task, scales: Scales, effort: Effort, strict: bool = False) -> Solution:
        radius = scales.radius[:, None]
        task = replace(task, point=np.clip(task.point, task.lower, task.upper))
        low, high = (((ends - task.point) / radius).ravel("F") for ends in (task.lower, task.upper))
        room = np.full(self._slack_count, 0.0 if strict else np.inf)
        bounds = np.concatenate([low, np.zeros(len(room))]), np.concatenate([high, room])
        data, row_bounds = self.element_data(task, scales), self._row_bounds(task, scales.radius, strict)
        clock, operations = self.clock, self._operations * self.horizon
        ending = clock.work + min(LONGEST_SOLVE, max(clock.work_in(clock.remaining) / 2, 1.0))

        def is_enough() -> bool:
            clock.count(ipopt_iterations=1, ipopt_rows=len(bounds[0]), ipopt_operations=operations)
            return clock.work >= ending or clock.remaining <= 0

        clock.check()
        clock.count(ipopt_solves=1, simulated_operations=10 * self._operations)
        found = self.program.solve(bounds, row_bounds, data, effort, is_enough)
        step, bound_multipliers = (
            np.nan_to_num(one[: self._size]).reshape(self.horizon + 1, -1).T
            for one in (found.point, found.bound_multipliers)
        )
        task = replace(task, point=np.clip(task.point + radius * step, task.lower, task.upper))
        figures = self._judged(task, scales)
        return Solution(
            task.point,
            task.lower,
            task.upper,
            task.data,
            scales,
            *figures,
            found.multipliers,
            bound_multipliers,
            found.converged,
        )

    def element_data(self, task: Task, scales: Scales) -> list[Floats]:
        return [
            element.data(task, scales.radius, rows, scales.cost)
            for element, rows in zip(self.elements, scales.rows, strict=True)
        ]

    def _judged(self, task: Task, scales: Scales) -> tuple[float, float, float]:
        """The true cost, the same with the penalty, and the largest miss of a constraint or of the dynamics."""
        cost, missed, worst = 0.0, 0.0, 0.0
        for which, (element, data) in enumerate(zip(self.elements, self.element_data(task, scales), strict=True)):
            rows = self.program.values(which, data)[1][: element.constraints]
            misses = np.vstack([np.abs(rows[: element.equalities]), np.maximum(-rows[element.equalities :], 0)])
            with np.errstate(all="ignore"):
                cost += float(element.evaluate(element.true_values, task.point, task.data)[0].sum())
                missed, worst = missed + float(misses.sum()), max(worst, float(misses.max(initial=0)))
        merit = cost + PENALTY * scales.cost * missed
        return (cost, merit, worst) if np.isfinite(merit) else (np.inf, np.inf, np.inf)

    def _row_bounds(self, task: Task, radius: Floats, strict: bool) -> tuple[list[Floats], list[Floats]]:
        """In a strict solve, a row that no free unknown moves is left out: it would make the system singular."""
        lower = [np.zeros((element.row_count, len(element.stages))) for element in self.elements]
        upper = [one.copy() for one in lower]
        slopes = [
            self._steepest(replace(task, point=one), radius)[0]
            for one in ((task.point, _nudged(task, radius)) if strict else ())
        ]
        for which, element in enumerate(self.elements):
            upper[which][element.equalities :] = np.inf
            for row, kink in enumerate(element.kinks, element.constraints):
                lower[which][row, task.data[kink.side][element.stages] == 0] = -1.0
            if strict:
                is_idle = slopes[0][which] + slopes[1][which] == 0
                lower[which][is_idle], upper[which][is_idle] = -np.inf, np.inf
        return lower, upper

    def lagrangian(self, solution: Solution, data: Data) -> tuple[Floats, Floats]:
        """At the solution's point and multipliers, for data that are (N + 1, alternatives); and their scaled misses."""
        total, missed = np.zeros((2, max(one.shape[1] for one in data.values())))
        for element, multipliers, sizes in zip(self.elements, solution.multipliers, solution.scales.rows, strict=True):
            with np.errstate(all="ignore"):
                cost, *rows = element.true_values(element.inputs(solution.point[..., None], data))
                blank = np.zeros((len(element.stages), 1))
                total += (cost + blank).sum(axis=0)
                for which, row in enumerate(rows):
                    scaled = row / sizes[which] + blank
                    total += solution.scales.cost * multipliers[which] @ scaled
                    if which >= element.links:
                        missed += (np.abs(scaled) if which < element.equalities else np.maximum(-scaled, 0)).sum(axis=0)
        return np.nan_to_num(total, nan=1e300), np.nan_to_num(missed, nan=1e300)


def _sizes(values: Floats) -> Floats:
    """Without the slopes that are infinite in all but name, as that of a root at zero."""
    return np.where(np.abs(values) < 1e25, np.abs(values), 0.0)


def _nudged(task: Task, radius: Floats) -> Floats:
    step = NUDGE * radius[:, None] * np.random.default_rng(0).uniform(0.5, 1, task.point.shape)
    step *= np.random.default_rng(1).choice([-1, 1], step.shape)
    fits = (task.point + step >= task.lower) & (task.point + step <= task.upper)
    return np.clip(task.point + np.where(fits, step, -step), task.lower, task.upper)
