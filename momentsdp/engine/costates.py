"""What a unit of each state is worth along a plan: the multipliers of its dynamics.

They are the dual of the linear program that moves the plan a little, with its finite variables held:

    minimise  sum of l_z dz    such that    dx_(t+1) = f_z dz_t,    g + g_z dz >= 0,    dz within the domains.

At a local optimum these are the slopes of the cost to go. No bound rests on their accuracy.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.intervals import Range
from momentsdp.arithmetic.nodes import Node
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.slopes import FLAT, SLOPES, Sloped
from momentsdp.arrays import Floats, Ints
from momentsdp.backends.base import Limits
from momentsdp.backends.registry import solve_program
from momentsdp.conic.program import ConicProgram
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory
from momentsdp.resources import Clock

# The program's unknowns are in this share of each column's range along the plan, and move by at most one.
STRIDE = 0.01


def costates(problem: Problem, plan: Trajectory, clock: Clock) -> Floats | None:
    """As (states, N + 1), and 0 at the start. None if the solver finds none."""
    horizon, count = problem.horizon, problem.state_count
    points = np.vstack([plan.states, np.pad(plan.controls, ((0, 0), (0, 1)), "edge")])
    spans = np.ptp(points, axis=1)
    units = STRIDE * np.where(spans > 1e-6 * np.abs(points).max(axis=1), spans, problem.typical) * ~problem.finite
    moves = [problem.stage_cost.expr, *(one.next.expr for one in problem.states)]
    with np.errstate(all="ignore"):
        values, slopes = _linearised(
            problem, [*moves, *(one.expr for one in problem.constraints)], points, units, False
        )
        at_end = [problem.terminal_cost.expr, *(one.expr for one in problem.terminal_constraints)]
        last_values, last_slopes = _linearised(problem, at_end, points, units, True)
    moving, width = np.flatnonzero(units[:count]), len(units)
    links = sparse.block_diag([*slopes[:, 1 + moving] / units[moving, None], np.zeros((0, width))], "csr")
    links -= sparse.kron(sparse.eye_array(horizon, horizon + 1, k=1), np.eye(width)[moving], "csr")
    blocks = [*slopes[:, 1 + count :], last_slopes[0, 1:]]
    sizes = np.maximum(np.abs(np.vstack(blocks)).sum(axis=1), 1e-300)
    rules = sparse.csr_array(sparse.block_diag(blocks))
    rules.data /= np.repeat(sizes, np.diff(rules.indptr))
    margins = np.clip(np.append(values[:, 1 + count :], last_values[0, 1:]), 0, sizes) / sizes
    is_equal = np.array([one.equality for one in problem.constraints * horizon + problem.terminal_constraints], bool)
    domain, unit = problem.declared_box(), sparse.eye_array(points.size)
    rooms = [
        np.clip(room / np.where(units > 0, units, 1)[:, None], 0, 1).T.ravel()
        for room in (points - domain.lower, domain.upper - points)
    ]
    equalities = links.shape[0] + int(is_equal.sum())
    matrix = sparse.csr_array(sparse.vstack([links, rules[is_equal], rules[~is_equal], unit, -unit]))
    offset = np.concatenate([np.zeros(equalities), margins[~is_equal], *rooms])
    cost = np.append(slopes[:, 0], last_slopes[0, 0])
    program = ConicProgram(cost, 0.0, matrix, offset, equalities, len(offset) - equalities, np.zeros(0, int))
    solution = solve_program(program, "clarabel", Limits(seconds=clock.remaining))
    if solution.dual is None or solution.claim not in ("solved", "inaccurate"):
        return None
    found = np.zeros((count, horizon + 1))
    found[moving, 1:] = -solution.dual[: links.shape[0]].reshape(horizon, -1).T / units[moving, None]
    return found


def _linearised(
    problem: Problem, exprs: Sequence[Node], points: Floats, units: Floats, terminal: bool
) -> tuple[Floats, Floats]:
    """Values as (stages, formulas), and slopes in the `units` as (stages, formulas, columns). A jump has none."""
    stages: Ints = np.array([problem.horizon]) if terminal else np.arange(problem.horizon)
    inputs = {name: Sloped(Range(value, value), FLAT) for name, value in problem.data(stages).items()}
    for name, value, unit in zip(problem.names, points[:, stages], np.diag(units)[..., None], strict=True):
        inputs[name] = Sloped(Range(value, value), Range(unit, unit))
    found = program_of(tuple(exprs)).run(SLOPES, inputs)

    def middles(ranges: list[Range], shape: tuple[int, ...]) -> Floats:
        table = np.array([np.broadcast_to((one.low + one.high) / 2, shape) for one in ranges])
        return np.moveaxis(np.where(np.isfinite(table), table, 0), -1, 0)

    values, slopes = zip(*found, strict=True)
    return middles([*values], stages.shape), middles([*slopes], (len(units), len(stages)))
