"""Bound the cost to go on ever finer cells, for a model with few states."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from momentsdp.engine.method import WAIT, Declined, Method, Slices, Work
from momentsdp.engine.tightening import variable_bounds
from momentsdp.methods.cells.axes import MOST_OPERATIONS, TOO_LONG, Axes
from momentsdp.options import Options
from momentsdp.problem.problem import Problem
from momentsdp.proof.claims import Bound, Region, Scope, Subsolution
from momentsdp.proof.ledger import Ledger
from momentsdp.resources import memory_budget

if TYPE_CHECKING:
    from momentsdp.methods.cells.tube import Refiner, Tube


@dataclass(frozen=True)
class _Tuning:
    # Boxes a stage in the first pass: fewer would cost no less, since each stage has its overhead.
    first_effort: int = 512
    # But fewer if the stages and their choices would give it more moves than this.
    first_moves: int = 500_000
    least_effort: int = 32
    seconds_per_move: float = 5e-6
    # The effort doubles after a pass that left most of the gap. One that left little has freed cells to cut anew.
    shares_left: tuple[float, float] = (0.5, 0.85)
    growths: tuple[float, float] = (1.15, 2.0)
    # Time and memory grow a little faster than the effort, as images come to meet more cells.
    power: float = 1.25
    # A last pass is shrunk to fit the time left, but not below this share of the time that was planned.
    least_share: float = 0.25
    # Bytes for one pass, at first and after `early_seconds`. The process needs about half as much again.
    early_memory: int = 700 * 2**20
    early_seconds: float = 10.0
    most_memory: int = 2000 * 2**20
    # At the memory limit, passes go on while each leaves less than this share of the gap.
    worthwhile: float = 0.95
    # Costates that did not pay are tried again once the effort has grown by this factor.
    growth_to_tilt_again: float = 8.0
    # To compile the largest loop, which is needed only once after installing.
    compiling_seconds: float = 3.0


TUNING = _Tuning()


def _declines(problem: Problem, options: Options) -> str | None:
    if problem.horizon == 1:
        return "the model has one stage"
    if problem.operations > MOST_OPERATIONS:
        return TOO_LONG
    return None if Axes(problem).may_be_few else "there is no continuous state, or too many states or choices"


def _work(problem: Problem, ledger: Ledger) -> Slices:
    yield Work()
    if not (axes := Axes(problem)).are_few:
        raise Declined("too many states and controls would have to be cut")
    while not axes.can_start(variable_bounds(ledger).box):
        yield from _wait_for_a_plan(ledger)
    from momentsdp.methods.cells.compiling import preparations

    ledger.clock.count(libraries=3)
    for prepare, is_cached in preparations():
        if not is_cached:
            yield Work(3 * TUNING.compiling_seconds)  # plans must not wait for this
            if ledger.clock.remaining < TUNING.compiling_seconds:
                return
            ledger.clock.count(libraries=6)
        ledger.clock.check()
        with ledger.clock.phase("compile"):
            prepare()
    yield from _passes(ledger, axes)


METHOD = Method(
    "cells",
    "Value bounds and narrow ranges, from ever finer cells of few states",
    _declines,
    _work,
    for_a_policy=f"{__package__}.chance",
)


def _wait_for_a_plan(ledger: Ledger) -> Slices:
    cost = ledger.cost
    while ledger.cost == cost:
        yield WAIT


def _cutoff(ledger: Ledger) -> float:
    """Where costs lie on a lattice, only a plan that is a whole step better is worth finding."""
    steps = ledger.problem.cost_denominator
    on_lattice = steps and ledger.pruning_level < ledger.cutoff and abs(ledger.cutoff) * steps < 2**40
    return ledger.cutoff - 0.99 / steps if on_lattice else ledger.cutoff


def _memory(ledger: Ledger) -> int:
    most = TUNING.early_memory if ledger.clock.work < TUNING.early_seconds else TUNING.most_memory
    return min(most, memory_budget() // 2)


def _tilted(ledger: Ledger, refiner: "Refiner", tube: "Tube") -> "Tube | None":
    """With the incumbent's costates. A pass from it, at the same effort, must show that they raise the bound."""
    from momentsdp.engine.costates import costates

    found = costates(ledger.problem, ledger.incumbent, ledger.clock) if ledger.incumbent else None
    return None if found is None else refiner.tilted(tube, found)


def _passes(ledger: Ledger, axes: Axes) -> Slices:
    from momentsdp.methods.cells.layer import TooManyEdges
    from momentsdp.methods.cells.tube import Refiner
    from momentsdp.methods.cells.value_bound import TubeValueBound, tightened_box

    refiner, tube, gap = Refiner(axes, variable_bounds(ledger).lowest, ledger.options.threads), None, math.inf
    moves = ledger.problem.horizon * ledger.problem.usual_choices
    effort: float = max(min(TUNING.first_effort, TUNING.first_moves // moves), TUNING.least_effort)
    seconds, refused = TUNING.seconds_per_move * effort * moves, math.inf
    effort_to_tilt, trial = 0.0 if axes.steering and axes.tilted.any() else math.inf, None
    while True:
        yield Work(seconds)
        if (share := min(0.9 * ledger.clock.work_in(ledger.clock.seconds_left) / seconds, 1)) < TUNING.least_share:
            return
        effort, began, memory = effort * share ** (1 / TUNING.power), ledger.clock.work, _memory(ledger)
        try:
            with ledger.clock.phase("search"):
                start = trial or tube or refiner.whole(variable_bounds(ledger))
                found = refiner.refine(start, int(effort), _cutoff(ledger), ledger.clock, memory)
        except TooManyEdges:
            effort, seconds, refused, trial = effort / 2, seconds / 2, effort / memory, None
            if effort < TUNING.least_effort:
                ledger.note("The cells reached their memory limit.")
                return
            continue
        scope = Scope(cutoff=min(found.cutoff, ledger.scope.cutoff))
        ledger.post(Bound(min(found.least, found.lost), scope, "cells"))
        if found.is_whole and not found.cells:
            return
        is_worse, trial = bool(trial and tube and not (found.is_whole and found.bound > tube.bound)), None
        if is_worse:
            continue
        if found.is_whole:
            tube = found
            ledger.post(Subsolution(TubeValueBound(axes, tube, ledger.incumbent), scope, "cells", tube))
            ledger.post(
                Region(tightened_box(axes, tube, variable_bounds(ledger).box, ledger.incumbent), scope, "cells")
            )
            if ledger.incumbent and effort >= effort_to_tilt:
                effort_to_tilt, trial = TUNING.growth_to_tilt_again * effort, _tilted(ledger, refiner, tube)
        gap, before, seconds = found.cutoff - found.bound, gap, ledger.clock.work - began
        left, memory = gap / before if gap < before else 1.0, _memory(ledger)
        room = min((0.85 * memory / max(found.size, effort)) ** (1 / TUNING.power), 0.6 * refused * memory / effort)
        is_full = room < TUNING.growths[0] and ledger.clock.work >= TUNING.early_seconds
        if trial:
            continue
        if left > TUNING.worthwhile and (is_full or not found.was_cut):
            if is_full:
                ledger.note(f"The cells reached their memory limit at {refiner.width_for(int(effort)):,} a stage.")
            yield from _wait_for_a_plan(ledger)
        growth = min(float(np.interp(left, TUNING.shares_left, TUNING.growths)), room) if found.was_cut else 1.0
        effort, seconds = effort * growth, seconds * growth**TUNING.power
