"""Local search on finite decisions where each choice needs its continuous controls solved for again.

Neighbours are tried in the order of their change to the Lagrangian, which is their change in cost to first order.
"""

from collections.abc import Iterator

import numpy as np

from momentsdp.arithmetic.kernel import Kernel
from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.heuristics.decisions import Decisions
from momentsdp.heuristics.descent import ROUGH, Descent
from momentsdp.heuristics.neighbours import neighbours
from momentsdp.heuristics.rollout import joined
from momentsdp.heuristics.shooting import Scales, Solution

MOST_NEIGHBOURS = 400
MOST_NUMBERS = 4_000_000
# Solves without a gain after which a plan counts as a local minimum.
PATIENCE = 60
# As a share of the cost's slope: a rough solve cannot tell merits apart that are closer.
LEAST_GAIN = 1e-4
ROUNDING = 1e-9


class MixedSearch:
    """All its solves share the scales of the first, so that their merits can be compared."""

    def __init__(self, descent: Descent, decisions: Decisions) -> None:
        self.descent, self.decisions, self.problem = descent, decisions, descent.problem
        problem, moving = self.problem, set(descent.shooting.names)
        self._scales: Scales | None = None
        self._tried: set[int] = set()
        self._held = [column for column, state in enumerate(problem.states) if state.name not in moving]
        self._rules = [
            [one for one in constraints if moving.isdisjoint(one.expr.names)]
            for constraints in (problem.constraints, problem.terminal_constraints)
        ]
        self._tests = [Kernel([one.expr for one in rules]) for rules in self._rules]
        self._following = Kernel([problem.states[column].next.expr for column in self._held])

    def _plans(self, picks: Ints, plan: Floats) -> Floats:
        """With these (decisions, N, plans) and the states that they alone decide; the rest is the plan's."""
        starts = self.descent.starts
        controls = self.decisions.written(picks, plan[self.problem.state_count :, :-1])
        states = np.repeat(plan[: self.problem.state_count, :, None], picks.shape[2], axis=2)
        if self._held:
            states[self._held] = starts.simulator.run(controls, within=starts.box).states[self._held]
        return joined(states, controls)

    def _are_allowed(self, plans: Floats) -> Flags:
        """By the rules that no continuous control can mend."""
        problem, count = self.problem, plans.shape[2]
        inputs = problem.values(np.arange(problem.horizon)[:, None], plans[:, :-1])
        with np.errstate(all="ignore"):
            misses = [
                np.where(problem.angle[column], 0, np.abs(value - plans[column, 1:]) / (1 + np.abs(value)))
                for column, value in zip(self._held, self._following(inputs), strict=True)
            ]
            for rules, test, values in zip(
                self._rules, self._tests, (inputs, problem.values(problem.horizon, plans[:, -1:])), strict=True
            ):
                misses += [
                    np.abs(value) if rule.equality else -value for rule, value in zip(rules, test(values), strict=True)
                ]
        allowed = np.ones(count, bool)
        for miss in misses:
            allowed &= (miss + np.zeros((1, count)) <= ROUNDING).all(axis=0)
        return allowed

    def _solve(self, plan: Floats) -> Solution:
        solution = self.descent.solve(plan, ROUGH, self._scales)
        if np.isfinite(solution.merit):
            self._scales = solution.scales
        return solution

    def solve(self, picks: Ints, plan: Floats) -> Solution | None:
        """From the continuous variables of a (columns, N + 1) plan. None if the picks alone break a rule."""
        plans = self._plans(picks[..., None], plan)
        self._tried.add(hash(picks.tobytes()))
        return self._solve(plans[..., 0]) if self._are_allowed(plans)[0] else None

    def improve(self, current: Solution, random: np.random.Generator) -> Iterator[Solution | None]:
        """After each solve: the solution if it is a gain, else None. It ends at a local minimum."""
        descent, decisions = self.descent, self.decisions
        most = int(np.clip(MOST_NUMBERS // descent.starts.simulator.numbers_per_plan, 8, MOST_NEIGHBOURS))
        while True:
            plan = descent.plan_of(current)
            own = decisions.picks(plan[self.problem.state_count :, :-1])
            picks = neighbours(decisions, own, most, random)
            if picks.shape[2] == 0:
                return
            plans = self._plans(picks, plan)
            promise = np.broadcast_to(descent.shooting.lagrangian(current, descent.data(plans)), picks.shape[2:])
            # First order misjudges large changes, so every other place goes to a plan that switches seldom.
            switches = (picks[:, 1:] != picks[:, :-1]).sum(axis=(0, 1)) + (picks != own[..., None]).mean(axis=(0, 1))
            order = np.column_stack([np.argsort(one, kind="stable") for one in (promise, switches)]).ravel()
            allowed, failures = self._are_allowed(plans), 0
            for at in order[allowed[order]]:
                if (key := hash(picks[..., at].tobytes())) in self._tried:
                    continue
                self._tried.add(key)
                found = self._solve(plans[..., at])
                if found.merit < current.merit - LEAST_GAIN * found.scales.cost:
                    yield (current := found)
                    break
                yield None
                if (failures := failures + 1) > PATIENCE:
                    return
            else:
                return
