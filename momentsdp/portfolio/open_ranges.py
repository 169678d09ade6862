"""Close the integer ranges that have an open end: from the constraints and dynamics, or else from a plan's cost."""

from dataclasses import replace
from typing import Any

import numpy as np

from momentsdp.errors import ModelError
from momentsdp.frontend.algebra.lattice import denominators
from momentsdp.frontend.language.limits import ALL_SETS_SIZE, SET_SIZE, excess
from momentsdp.frontend.language.printer import spoken_name
from momentsdp.frontend.model.statement import FiniteSets, Interval, State, Statement, Variable
from momentsdp.frontend.passes.idle_directions import without_idle_directions
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.replay import clipped, replay
from momentsdp.problem.variable_bounds import NoPlan, tighten_bounds
from momentsdp.resources import Clock

# A state that stays whole by itself is left on its interval if its set would be larger than this.
LARGEST_STATE_SET = 1000


def problem_of(statement: Statement, clock: Clock, keeps_ties: bool = True) -> Problem:
    """Where the cost had to close a range, the problem holds every optimal plan, but not every feasible one.

    Unless it `keeps_ties`, it holds at least one of those, and a range that nothing closes stays open.
    """
    if keeps_ties:
        return closed_ranges(statement, clock, may_cut=True)[0]
    return closed_ranges(without_idle_directions(statement), clock, may_cut=True, may_stay_open=True)[0]


def closed_ranges(
    statement: Statement, clock: Clock, may_cut: bool, may_stay_open: bool = False
) -> tuple[Problem, float | None]:
    """With the cutoff that it took. Unless it `may_cut`, a range that the constraints leave open stays an interval."""
    problem, cutoff = Problem(statement), None
    ranges = [one for one in (*statement.states, *statement.controls) if _is_open(one)]
    if not ranges:
        return problem, None
    steps = denominators([state.next.expr for state in statement.states], problem.lattices)
    whole = {state.name for state in statement.states if steps[state.next.expr] == 1}
    try:
        box = tighten_bounds(problem, clock).box
        needed = [one for one in ranges if one.name not in whole]
        if (
            may_cut
            and any(_size(problem, box, one) > SET_SIZE for one in needed)
            and (cutoff := _cutoff(problem, clock)) is not None
        ):
            box = tighten_bounds(problem, clock, box, cutoff).box
    except NoPlan:  # any narrower model has no plan either
        declared = problem.declared_box()
        box = Box(*[np.clip(0.0, declared.lower, declared.upper)] * 2)

    def closed(one: Any) -> Any:
        size = _size(problem, box, one) if _is_open(one) else 0
        if (
            not _is_open(one)
            or (one.name in whole and size > LARGEST_STATE_SET)
            or (size > ALL_SETS_SIZE and not may_cut)
            or (np.isinf(size) and may_stay_open)
        ):
            return one
        if np.isinf(size):
            raise ModelError(
                f"{spoken_name(one.name)}: this integer range has an open end, and neither the constraints nor the "
                "cost bound it; give it a min and a max"
            )
        if size > ALL_SETS_SIZE:
            what = "the number of values that the constraints and the cost leave it"
            raise ModelError(f"{spoken_name(one.name)}: {excess(what, size, ALL_SETS_SIZE)}; narrow its range")
        return replace(one, domain=_sets(one, *_ends(problem, box, one)))

    states, controls = (tuple(map(closed, group)) for group in (statement.states, statement.controls))
    return Problem(replace(statement, states=states, controls=controls)), cutoff


def _is_open(variable: Variable) -> bool:
    return isinstance(variable.domain, Interval) and variable.domain.integer


def _ends(problem: Problem, box: Box, variable: Variable) -> tuple[float, float]:
    at = problem.column_of[variable.name], slice(problem.horizon + isinstance(variable, State))
    return float(np.ceil(box.lower[at].min())), float(np.floor(box.upper[at].max()))


def _size(problem: Problem, box: Box, variable: Variable) -> float:
    low, high = _ends(problem, box, variable)
    return high - low + 1


def _sets(variable: Variable, low: float, high: float) -> FiniteSets:
    """A stage with no whole number in reach keeps one member, which the constraints then refuse."""
    domain = variable.domain
    assert isinstance(domain, Interval)
    lower = np.clip(low, np.ceil(domain.lower), np.floor(domain.upper))
    upper = np.maximum(np.clip(high, np.ceil(domain.lower), np.floor(domain.upper)), lower)
    ends, index = np.unique(lower + 1j * upper, return_inverse=True)
    return FiniteSets([np.arange(end.real, end.imag + 1)[:, None] + 0.0 for end in ends], index)


def _cutoff(problem: Problem, clock: Clock) -> float | None:
    """The cost of a plan of the model without its whole numbers, rounded one way or another."""
    from momentsdp.portfolio.first_plan import first_plan

    def loosened(one: Any) -> Any:
        return replace(one, domain=replace(one.domain, integer=False)) if _is_open(one) else one

    stated = problem.stated
    loose = replace(stated, states=tuple(map(loosened, stated.states)), controls=tuple(map(loosened, stated.controls)))
    if (guess := first_plan(Problem(loose), clock)) is None:
        return None
    rows = np.array([_is_open(owner) for owner in problem.owners[problem.state_count :]])[:, None]
    random = np.random.default_rng(0)
    nudges = [0.0, 0.499, -0.499, *random.uniform(-1, 1, (40, *guess.controls.shape))]
    for nudge in nudges:
        clock.check()
        if plan := replay(problem, clipped(problem, guess.controls + rows * nudge)):
            return float(np.nextafter(plan.cost, np.inf))
    return None
