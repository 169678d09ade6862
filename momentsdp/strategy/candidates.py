"""Turn guesses at continuous controls into replayed plans, and keep the distinct best ones."""

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.heuristics.buckets import bucket_sweep
from momentsdp.heuristics.grid import grid_choices
from momentsdp.heuristics.polish import Polisher
from momentsdp.model.statement import FiniteSets
from momentsdp.relaxations.scaling import scale
from momentsdp.search.sweep import width_for
from momentsdp.stages.members import wrap_angle
from momentsdp.stages.problem import Box
from momentsdp.stages.replay import Trajectory
from momentsdp.strategy.run import Run

GRID_CHOICES = 2000
GRID_SECONDS = 0.05
MOST_CHOICES_TO_SAMPLE = 100_000
RANDOM_STARTS = 8
# As shares of each control's range: starts this close lead to one minimiser, and minimisers this close are one.
SAME_START = 0.02
SAME_MINIMISER = 1e-3


class PlanFinder:
    def __init__(self, run: Run, box: Box) -> None:
        """The box holds every plan, and gives the local solver its scales."""
        self.run, self.problem, self._box = run, run.problem, box
        self._columns = columns = self.problem.control_columns
        self._scaling = scale(self.problem, columns, self._box.lower[columns, :-1], self._box.upper[columns, :-1])
        self._starts: set[bytes] = set()

    def improve(self, controls: Floats) -> None:
        run, finite = self.run, self.problem.finite[self._columns, None]
        key = np.where(finite, controls, np.rint(controls / (SAME_START * self._scaling.radius)) + 0.0).tobytes()
        polisher = Polisher(self.problem, self._box, controls, run.clock)
        self._submit(polisher.restored(), polished=False)
        if key not in self._starts:
            self._starts.add(key)
            if not run.is_closed or run.options.all_plans or controls.size <= 100:
                self._submit(polisher.minimised(), polished=True)

    def _submit(self, controls: Floats, polished: bool) -> None:
        run = self.run
        if (plan := run.submit(controls)) and polished and run.options.all_plans:
            others = [one for one in run.tied if not self._alike(one, plan) or one.cost <= plan.cost]
            run.tied = others if any(self._alike(one, plan) for one in others) else [*others, plan]

    def _alike(self, one: Trajectory, other: Trajectory) -> bool:
        difference = one.controls - other.controls
        difference = np.where(self.problem.angle[self._columns, None], wrap_angle(difference), difference)
        allowed = SAME_MINIMISER * self._scaling.radius * ~self.problem.finite[self._columns, None]
        return bool((np.abs(difference) <= allowed).all())

    def search_grid(self) -> None:
        """A first plan, before any relaxation: it gives the ceiling that bounds the variables."""
        run, problem, box = self.run, self.problem, self._box
        run.announce("looking for a first plan")
        with run.clock.phase("search"):
            if problem.most_choices <= MOST_CHOICES_TO_SAMPLE:
                choices = grid_choices(problem, box, GRID_CHOICES if problem.horizon == 1 else GRID_CHOICES // 20)
                width = max(width_for(problem, GRID_SECONDS, choices(0).shape[1]), 8)
                for controls in bucket_sweep(problem, choices, width, run.clock).plans[:1]:
                    self.improve(controls)
        if run.best is None:
            self.search_randomly(np.random.default_rng(0), starts=1)

    def search_randomly(self, random: np.random.Generator, starts: int = RANDOM_STARTS) -> None:
        problem, scaling = self.problem, self._scaling
        with self.run.clock.phase("search"):
            for _ in range(starts):
                controls = scaling.centre + scaling.radius * random.uniform(-1, 1, scaling.centre.shape)
                for control in problem.controls:
                    if isinstance(control.domain, FiniteSets):
                        sets = map(control.domain.at, range(problem.horizon))
                        rows = np.array(problem.columns_of(control)) - problem.state_count
                        controls[rows] = np.array([members[random.integers(len(members))] for members in sets]).T
                self.improve(controls)
