"""Find plans by backward recursion on ever finer grids, and a narrow beam that follows their V."""

import math

import numpy as np

from momentsdp.arrays import Floats, Ints
from momentsdp.engine.beam import Beam, Layer, traced
from momentsdp.engine.grid import grid_choices, onto_equalities
from momentsdp.engine.method import WAIT, Method, Slices, Work
from momentsdp.engine.recursion import SUSPECT, Grid, is_stationary, spanning, values_on
from momentsdp.lowering.scaling import trusted_reach
from momentsdp.options import Options
from momentsdp.problem.choices import Choices, finite_choices
from momentsdp.problem.problem import Box, Problem, largest_set
from momentsdp.problem.transitions import terminal_costs
from momentsdp.problem.variable_bounds import rough_reach_of
from momentsdp.proof.ledger import Ledger
from momentsdp.work import SECONDS

MOST_AXES, MOST_SAMPLED_CONTROLS, MOST_MODES = 3, 2, 2000
# Along each of one, two and three continuous states.
FIRST_NODES = (0, 101, 33, 13)
# The grid grows by this factor, until so many in a row have given no better plan, or it passes one of the limits.
GROWTH, FRUITLESS, MOST_VALUES, MOST_MOVES = 4, 2, 40_000_000, 3_000_000
BEAM_WIDTH, SAMPLES = 16, 81


def _modes(problem: Problem) -> int:
    return math.prod(map(largest_set, problem.states))


def _declines(problem: Problem, options: Options) -> str | None:
    if not 0 < sum(not one.finite for one in problem.states) <= MOST_AXES:
        return f"it needs from 1 to {MOST_AXES} continuous states"
    if problem.horizon == 1 or problem.stated.starts or any(one.equality for one in problem.terminal_constraints):
        return "the model has one stage, a free start, or a terminal equality"
    if sum(not one.finite for one in problem.controls) > MOST_SAMPLED_CONTROLS:
        return f"there are more than {MOST_SAMPLED_CONTROLS} continuous controls to sample"
    return (
        "the finite states and controls have too many values" * (_modes(problem) * problem.most_choices > MOST_MODES)
        or None
    )


def _ranges(problem: Problem, box: Box, ledger: Ledger) -> Floats | None:
    """(2, states): what every plan keeps to, and at an end that is not known, a margin around the incumbent."""
    count = problem.state_count
    ends = np.array([box.lower[:count].min(axis=1), box.upper[:count].max(axis=1)])
    is_open = ~(np.abs(ends) <= np.maximum(trusted_reach(problem)[:count] / 100, problem.largest_declared[:count]))
    if not (is_open := is_open & ~problem.angle[:count]).any():
        return ends
    if ledger.incumbent is None:
        return None
    path = ledger.incumbent.states
    margin = np.ptp(path, axis=1) / 2
    return np.where(is_open, [path.min(axis=1) - margin, path.max(axis=1) + margin], ends)


def _work(problem: Problem, ledger: Ledger) -> Slices:
    axes, clock = sum(not one.finite for one in problem.states), ledger.clock
    nodes, fruitless, size = float(FIRST_NODES[axes]), 0, 0
    yield Work()
    is_closed = np.isfinite((declared := problem.declared_box()).upper - declared.lower).all()
    box = declared if is_closed else rough_reach_of(problem, clock).box
    choices = finite_choices(problem) if problem.has_finite_controls_only else _sampled(problem, box)
    while fruitless < FRUITLESS:
        while (ends := _ranges(problem, box, ledger)) is None:
            yield WAIT
        lines = [spanning(problem, column, low, high, int(nodes)) for column, (low, high) in enumerate(ends.T)]
        grid = Grid(lines, problem.finite[: len(lines)].tolist(), problem.angle[: len(lines)].tolist())
        moves = grid.size * choices(0).shape[1]
        if grid.size * problem.horizon > MOST_VALUES or moves > MOST_MOVES or grid.size == size:
            return
        stages = 1 if is_stationary(problem) else problem.horizon
        seconds = problem.horizon * (SECONDS["beam_stages"] + SECONDS["grid_corners"] * moves * 2**axes)
        yield Work(seconds + SECONDS["move_entries"] * moves * stages * problem.plain_operations / 4)
        cost, size = ledger.cost, grid.size
        with clock.phase("search"):
            _follow(ledger, grid, values_on(problem, grid, choices, clock), choices)
        fruitless = 0 if ledger.cost < cost else fruitless + 1
        nodes *= GROWTH ** (1 / axes)


METHOD = Method(
    "grid",
    "Plans, by backward recursion on a grid of few states",
    _declines,
    _work,
    for_a_policy=f"{__package__}.policy",
)


def plan_on_a_grid(ledger: Ledger) -> None:
    """On the first grid alone."""
    for turn, wanted in enumerate(_work(ledger.problem, ledger)):
        if wanted is WAIT or turn > 1:
            return


def _sampled(problem: Problem, box: Box) -> Choices:
    """The same points at every stage, where the domains are the same."""
    sample = grid_choices(problem, box, SAMPLES * problem.most_choices)
    declared, controls = problem.declared_box(), slice(problem.state_count, None)
    wide = box.copy()
    wide.lower[controls] = np.maximum(box.lower[controls, :-1].min(axis=1, keepdims=True), declared.lower[controls])
    wide.upper[controls] = np.minimum(box.upper[controls, :-1].max(axis=1, keepdims=True), declared.upper[controls])
    return grid_choices(problem, wide, SAMPLES * problem.most_choices) if is_stationary(problem) else sample


def _follow(ledger: Ledger, grid: Grid, values: Floats, choices: Choices) -> None:
    problem, tried = ledger.problem, dict[int, Floats]()
    has_equalities = not problem.has_finite_controls_only and any(one.equality for one in problem.constraints)
    width = 4 if has_equalities else BEAM_WIDTH

    def options(stage: int) -> Floats:
        """Where equalities tie controls to the states, each state of the beam brings its own."""
        if has_equalities and stage not in tried:
            columns = onto_equalities(problem, stage, [*beam.layer.states[:, :, None], *choices(stage)[:, None]])
            tried[stage] = np.array([one.ravel() for one in np.broadcast_arrays(*columns)[problem.state_count :]])
            tried[stage] = np.unique(tried[stage], axis=1)
        return tried[stage] if has_equalities else choices(stage)

    def rank(stage: int, layer: Layer) -> Layer:
        if stage == problem.horizon:
            return layer._replace(score=layer.cost + terminal_costs(problem, layer.states))
        return layer._replace(score=layer.cost + grid.at(values[stage], list(layer.states)))

    def thin(stage: int, layer: Layer) -> Ints:
        scores, places = np.unique(layer.score, return_index=True)  # paths that have met take one place
        return places[: width if scores[0] < SUSPECT else 8 * width]

    beam = Beam(problem, rank, thin, ledger.clock)
    if beam.run(options) and beam.layer.score[0] < ledger.cost:
        ledger.submit(controls := traced(beam.trail, options, 0))
        ledger.hints += [controls] * (not problem.has_finite_controls_only)
