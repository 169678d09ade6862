"""Turn guesses at continuous controls into replayed plans, and keep the distinct best ones."""

from functools import cached_property
from weakref import proxy

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.engine.beam import width_for
from momentsdp.engine.buckets import bucket_sweep
from momentsdp.engine.grid import grid_choices
from momentsdp.errors import TooLargeError
from momentsdp.local.descent import FAR, NEAR, ROUGH, Descent
from momentsdp.local.polish import Polisher
from momentsdp.local.rollout import Simulator
from momentsdp.local.shooting import Solution
from momentsdp.local.starts import Starts
from momentsdp.lowering.scaling import scale
from momentsdp.problem.members import wrap_angle
from momentsdp.problem.problem import Box
from momentsdp.problem.replay import Trajectory
from momentsdp.problem.variable_bounds import rough_reach_of
from momentsdp.proof.ledger import Ledger

GRID_CHOICES = 2000
GRID_SECONDS = 0.05
MOST_CHOICES_TO_SAMPLE = 100_000
RANDOM_STARTS = 8
# As shares of each control's range: starts this close lead to one minimiser, and minimisers this close are one.
SAME_START = 0.02
SAME_MINIMISER = 1e-3
# Up to this many continuous decisions and stages, SLSQP is done before CasADi would have loaded.
FEW_DECISIONS, FEW_STAGES = 40, 30
# A local minimum must be this share better than the incumbent to be worth finishing.
WORTH_FINISHING = 1e-8


class LocalSolver:
    """What the methods of one solve share: the starts, and Ipopt's derivatives once they are needed."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, problem = proxy(ledger), ledger.problem
        with ledger.clock.phase("compile"):
            self.starts = Starts(problem, rough_reach_of(problem, ledger.clock).box, Simulator(problem, ledger.clock))
        self.is_small = self.starts.is_real.sum() <= FEW_DECISIONS and problem.horizon <= FEW_STAGES
        self.polished: Trajectory | None = None
        """The latest plan that Ipopt has made or tried to improve."""

    @cached_property
    def descent(self) -> Descent | None:
        """None if nothing is continuous, or the model is too large for Ipopt."""
        self.ledger.clock.count(libraries=1)
        try:
            with self.ledger.clock.phase("compile"):
                return Descent(self.starts) if self.starts.is_real.any() else None
        except TooLargeError as error:
            self.ledger.note(f"Plans are not polished: {error}.")
            return None

    def improve(self, controls: Floats, is_near: bool = True, always: bool = False) -> Trajectory | None:
        """Submit the local minimum near these controls, if it may be the incumbent or `always`."""
        with self.ledger.clock.unbroken():
            return self._improve(controls, is_near, always)

    def _improve(self, controls: Floats, is_near: bool, always: bool) -> Trajectory | None:
        if self.descent is None:
            return self.ledger.submit(controls)
        effort = NEAR if is_near else FAR
        if self.ledger.problem.most_choices > 1:  # the finite controls may leave no plan, which Ipopt is slow to accept
            effort = effort._replace(iterations=ROUGH.iterations)
        return self.offer(self.descent.solve(self.starts.plan(controls), effort), always)

    def offer(self, solution: Solution, always: bool = False) -> Trajectory | None:
        ledger, descent, count = self.ledger, self.descent, self.ledger.problem.state_count
        assert descent is not None
        # The solver stops short of its bounds, so finishing gains a little.
        hope = 1e-8 * solution.point.size * solution.scales.cost
        is_new = ledger.incumbent is not self.polished and solution.cost - hope < ledger.cost
        if not (always or is_new or solution.cost < ledger.cost - WORTH_FINISHING * abs(solution.cost)):
            return None
        best = None
        for finished in descent.finished(solution):
            columns = descent.plan_of(finished)
            plan = ledger.submit(columns[count:, :-1], columns[:count])
            best = plan if plan and (best is None or plan.cost < best.cost) else best
            if best and (finished.converged or best.cost <= solution.cost + hope):
                self.polished = ledger.incumbent if ledger.cost >= best.cost - hope else self.polished
                break
        return best


class PlanFinder:
    def __init__(self, ledger: Ledger, box: Box) -> None:
        """The box holds every plan, and gives the local solver its scales."""
        self.ledger, self.problem, self._box = ledger, ledger.problem, box
        self._columns = columns = self.problem.control_columns
        self._scaling = scale(self.problem, columns, self._box.lower[columns, :-1], self._box.upper[columns, :-1])
        self._starts: set[bytes] = set()

    def improve(self, controls: Floats, is_near: bool = True) -> None:
        with self.ledger.clock.unbroken():
            self._improve(controls, is_near)

    def _improve(self, controls: Floats, is_near: bool) -> None:
        ledger, finite, solver = self.ledger, self.problem.finite[self._columns, None], self.ledger.shared(LocalSolver)
        key = np.where(finite, controls, np.rint(controls / (SAME_START * self._scaling.radius)) + 0.0).tobytes()
        is_new = key not in self._starts
        self._starts.add(key)
        if solver.is_small:
            polisher = Polisher(self.problem, self._box, controls, ledger.clock)
            ledger.submit(polisher.restored())
            if is_new:
                self._keep(ledger.submit(polisher.minimised()))
        else:
            ledger.submit(np.nan_to_num(controls))
            if is_new and (not ledger.is_closed or ledger.options.all_plans):
                self._keep(solver.improve(controls, is_near, always=ledger.options.all_plans))

    def _keep(self, plan: Trajectory | None) -> None:
        found = self.ledger.minimisers
        if plan and self.ledger.options.all_plans:
            others = [one for one in found if not self._alike(one, plan) or one.cost <= plan.cost]
            found[:] = others if any(self._alike(one, plan) for one in others) else [*others, plan]

    def _alike(self, one: Trajectory, other: Trajectory) -> bool:
        difference = one.controls - other.controls
        difference = np.where(self.problem.angle[self._columns, None], wrap_angle(difference), difference)
        allowed = SAME_MINIMISER * self._scaling.radius * ~self.problem.finite[self._columns, None]
        return bool((np.abs(difference) <= allowed).all())

    def search_grid(self) -> None:
        """A first plan, before any relaxation: it gives the cutoff that bounds the variables."""
        ledger, problem, box = self.ledger, self.problem, self._box
        ledger.announce("looking for a first plan")
        with ledger.clock.phase("search"):
            if problem.most_choices <= MOST_CHOICES_TO_SAMPLE:
                choices = grid_choices(problem, box, GRID_CHOICES if problem.horizon == 1 else GRID_CHOICES // 20)
                width = max(width_for(problem, GRID_SECONDS, choices(0).shape[1]), 8)
                for controls in bucket_sweep(problem, choices, width, ledger.clock).plans[:1]:
                    self.improve(controls, is_near=False)
        if ledger.incumbent is None:
            self.search_randomly(np.random.default_rng(0), starts=1)

    def search_randomly(self, random: np.random.Generator, starts: int = RANDOM_STARTS) -> None:
        solver = self.ledger.shared(LocalSolver)
        with self.ledger.clock.phase("search"):
            # A larger model is left to the method that starts Ipopt many times, which can be paused.
            for _ in range(starts if solver.is_small else 1):
                self.improve(solver.starts.random(random), is_near=False)
