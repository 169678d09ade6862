"""A quick plan, whose cost can bound the variables of a relaxation."""

from contextlib import suppress

from momentsdp.heuristics.buckets import bucket_sweep
from momentsdp.options import Options
from momentsdp.resources import Clock
from momentsdp.search.choices import can_list, finite_choices
from momentsdp.stages.envelope import NoPlan, reach_of
from momentsdp.stages.problem import Problem
from momentsdp.stages.replay import Trajectory
from momentsdp.strategy.candidates import PlanFinder
from momentsdp.strategy.run import Run

MOVES = 1_000_000


def first_plan(problem: Problem, clock: Clock) -> Trajectory | None:
    """The same on every run: its effort is counted in moves, not in seconds."""
    run = Run(problem, Options(), clock)
    with suppress(NoPlan):
        if can_list(problem):
            width = max(MOVES // (problem.horizon * problem.usual_choices), 1)
            any(map(run.submit, bucket_sweep(problem, finite_choices(problem), width, clock).plans))
        else:
            PlanFinder(run, reach_of(problem, clock).box).search_grid()
    return run.best
