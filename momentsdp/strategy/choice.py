"""Build the relaxation that `bound`, `export` and `explain` use."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from momentsdp.arrays import Floats
from momentsdp.conic.program import ConicProgram
from momentsdp.errors import InputWarning, MomentSDPError
from momentsdp.options import Options
from momentsdp.relaxations.base import Moments, Relaxation, Size
from momentsdp.relaxations.joint.layout import lowest_order
from momentsdp.relaxations.joint.split import Split
from momentsdp.relaxations.marginal.relaxation import MarginalRelaxation
from momentsdp.relaxations.marginal.structure import NotMarginal, structure_of
from momentsdp.relaxations.outcome import solve_relaxation
from momentsdp.relaxations.scaling import is_well_bounded
from momentsdp.resources import Clock, TimeUp
from momentsdp.stages.envelope import NoPlan, find_envelope
from momentsdp.stages.guides import Guide, StageGuide
from momentsdp.stages.problem import Problem
from momentsdp.strategy.candidates import PlanFinder
from momentsdp.strategy.run import Run

QUICK_SECONDS = 5


def warn_of_unused(options: Options) -> None:
    if options.relaxation == "marginal" and options.order is not None:
        warnings.warn("the marginal relaxation has no order; it is ignored", InputWarning, stacklevel=1)
    if options.form is not None and not options.allows_marginal:
        warnings.warn("the joint relaxation has no form; it is ignored", InputWarning, stacklevel=1)


def uses_marginal(problem: Problem, options: Options) -> bool:
    """Raises if the options insist on the marginal relaxation and it cannot express the model."""
    if not options.allows_marginal:
        return False
    try:
        structure_of(problem)
    except NotMarginal:
        if options.relaxation == "marginal":
            raise
        return False
    return True


def choose_relaxation(
    problem: Problem, options: Options, clock: Clock, ceiling: float | None = None
) -> tuple[Relaxation, float | None]:
    """Also returns the ceiling used: the cost of a plan that bounds variables which nothing else does."""
    warn_of_unused(options)
    if uses_marginal(problem, options):
        return MarginalRelaxation(problem, options.form or "reduced", clock), None
    try:
        box = find_envelope(problem, clock).box
        if ceiling is None and not is_well_bounded(problem, box):
            run = Run(problem, Options(), clock)
            PlanFinder(run, box).search_grid()
            ceiling = run.ceiling
        if ceiling is not None:
            box = find_envelope(problem, clock, box, ceiling).box
        return Split(problem, box, clock).relaxation(options.order), ceiling
    except NoPlan:
        return Contradiction(problem, options.order or lowest_order(problem)), None


def quick_moments(problem: Problem) -> Moments | None:
    """Something to draw behind a plan that needed no relaxation, if one can be had in a moment."""
    clock = Clock(QUICK_SECONDS)
    with suppress(TimeUp, MomentSDPError):
        relaxation = choose_relaxation(problem, Options(form="diagonal"), clock)[0]
        if relaxation.size.seconds < QUICK_SECONDS and (x := solve_relaxation(relaxation, "auto", clock).x) is not None:
            return relaxation.moments(x)
    return None


class Contradiction(Relaxation):
    """The joint relaxation when no piece survives the check of reach: x >= 1 and x <= 0."""

    kind = "joint"
    advice = ""

    def __init__(self, problem: Problem, order: int) -> None:
        self.problem, self.order, self.size = problem, order, Size(1, 1, 2, 2, 2)
        rows, offset = sparse.csr_array([[1.0], [-1.0]]), np.array([-1.0, 0.0])
        self.program = ConicProgram(np.ones(1), 0.0, rows, offset, 0, 2, np.zeros(0, np.int64), problem.stated.maximize)

    def has_no_plan(self) -> bool:
        return True

    def certify(self, dual: Floats, ray: bool = False) -> Guide:
        return StageGuide(np.full(self.problem.horizon + 1, np.inf))

    def moments(self, x: Floats) -> Moments:
        nothing = np.zeros((len(self.problem.names), self.problem.horizon + 1))
        return Moments(nothing, nothing, {})

    def suggestions(self, x: Floats, random: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
        return iter(())
