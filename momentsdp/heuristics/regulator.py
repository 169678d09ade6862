"""An estimate of the cost to go near a relaxed solution, and a beam search on the true dynamics that follows it.

With d the distance from the solution's state, V_t(d) = p_t . d + d . P_t d / 2. The costate p is Ipopt's, and P
comes from Riccati's recursion on the dynamics d' = A d + B v, as in differential dynamic programming:

    Q = H + [A B]^T P' [A B],        P = Q_dd - Q_dv Q_vv^-1 Q_vd.

H is the convex part of the Lagrangian's curvature in the states, plus what a logarithmic barrier of weight m would
add: m / s^2 along a constraint with slack s, where an active one with multiplier l has s = m / l. The `softness` m
is a cost: it says how far from the relaxed optimum the plans are expected to lie. The estimate is no bound.
"""

from dataclasses import dataclass

import numpy as np

from momentsdp.arrays import Floats, Ints
from momentsdp.heuristics.shooting import Shooting, Solution
from momentsdp.heuristics.weights import Weights
from momentsdp.resources import Clock
from momentsdp.search.choices import Choices
from momentsdp.stages.merging import label_groups
from momentsdp.stages.transitions import moves, terminal_costs


@dataclass(frozen=True)
class _Tuning:
    least_slack: float = 0.02  # scaled; also the room that an equality is given
    most_slack: float = 0.5  # of an active constraint: half the range of a weight
    chunk: int = 1 << 15  # moves at once, which stay in the cache
    surplus: int = 3  # times the width: the states that are looked at for near repeats
    cells_per_state: float = 4.0  # of the grid that finds the near repeats


TUNING = _Tuning()


def _convex(matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def _stiffness(slack: Floats, price: Floats, softness: float) -> Floats:
    room = np.where(price > slack, np.minimum(softness / np.maximum(price, 1e-300), TUNING.most_slack), slack)
    return softness / np.maximum(room, TUNING.least_slack) ** 2


def _local_model(shooting: Shooting, solution: Solution, softness: float) -> tuple[Floats, Floats]:
    """H at t = 0..N, and [A B] at t = 0..N-1, in the solver's scales."""
    size, states = len(shooting.names), shooting.state_count
    curvature, dynamics = np.zeros((shooting.horizon + 1, size, size)), np.zeros(0)
    for number, (piece, data) in enumerate(
        zip(shooting.pieces, shooting.element_data(solution, solution.scales), strict=True)
    ):
        prices, own = solution.prices[number], len(piece.names)
        rows, columns, values = shooting.program.curvature(number, data, prices)
        kept, block = columns < states, np.zeros((len(piece.stages), states, states))
        block[:, rows[kept], columns[kept]] = block[:, columns[kept], rows[kept]] = values[kept].T
        curvature[piece.stages, :states, :states] = _convex(np.nan_to_num(block))
        rows, columns, values = shooting.program.slopes(number, data)[1]
        kept, jacobian = columns < own, np.zeros((len(piece.stages), piece.row_count, size))
        jacobian[:, rows[kept], columns[kept]] = np.nan_to_num(values[kept].T)
        slack = np.abs(shooting.program.values(number, data)[1])
        stiffness = _stiffness(slack, np.abs(prices), softness)
        stiffness[piece.links : piece.equalities] = softness / TUNING.least_slack**2
        stiffness[: piece.links] = stiffness[piece.constraints :] = 0
        curvature[piece.stages] += np.swapaxes(jacobian, 1, 2) @ (jacobian * stiffness.T[..., None])
        dynamics = dynamics if number else jacobian[:, :states]
    radius, diagonal = solution.scales.radius[:, None], np.arange(size)
    for side, slack in ((-1, solution.point - solution.lower), (1, solution.upper - solution.point)):
        curvature[:, diagonal, diagonal] += _stiffness(slack / radius, side * solution.bound_prices, softness).T
    return curvature, dynamics


class Regulator:
    def __init__(self, weights: Weights, solution: Solution, softness: float) -> None:
        shooting, scales = weights.shooting, solution.scales
        count, self.weights = shooting.state_count, weights
        curvature, dynamics = _local_model(shooting, solution, softness / scales.cost)
        squares = curvature[:, :count, :count].copy()
        for stage in range(shooting.horizon - 1, 0, -1):
            shooting.clock.check()
            whole = curvature[stage] + dynamics[stage].T @ squares[stage + 1] @ dynamics[stage]
            free = count + np.flatnonzero((solution.lower < solution.upper)[count:, stage])
            own, cross = whole[np.ix_(free, free)], whole[free, :count]
            own = own + 1e-12 * np.diag(np.diag(own) + 1e-20)
            square = whole[:count, :count] - cross.T @ np.linalg.solve(own, cross)
            squares[stage] = _convex(np.clip(np.nan_to_num(square + square.T) / 2, -1e12, 1e12))
        self._centre, self._radius = solution.point[:count], scales.radius[:count, None]
        self._slopes, self._squares = solution.prices[0][:count] * scales.cost, squares * scales.cost

    def cost_to_go(self, stage: int, states: Floats) -> Floats:
        """Up to a constant for each stage."""
        away = (self.weights.encoded(states) - self._centre[:, stage, None]) / self._radius
        return (away * (self._slopes[:, stage - 1, None] + self._squares[stage] @ away / 2)).sum(axis=0)


def guided_beam(regulator: Regulator, choices: Choices, width: int, most: int, clock: Clock) -> Floats | None:
    """(controls, N, up to `most`): the best that meet the terminal constraints, then the best by the estimate."""
    problem = regulator.weights.problem
    states, cost, trail = problem.initial[:, None], np.zeros(1), list[tuple[Ints, Ints, Floats]]()
    for stage in range(problem.horizon):
        options, parts = choices(stage), []
        step = max(1, TUNING.chunk // options.shape[1])
        for first in range(0, len(cost), step):
            clock.check()
            found = moves(problem, stage, states[:, first : first + step], options)
            so_far = cost[first + found.origin] + found.cost
            with np.errstate(all="ignore"):
                score = np.nan_to_num(so_far + regulator.cost_to_go(stage + 1, found.states), nan=np.inf)
            kept = _lowest(score, TUNING.surplus * width)
            parts.append(
                (first + found.origin[kept], found.choice[kept], found.states[:, kept], so_far[kept], score[kept])
            )
        origin, choice, states, cost, score = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
        if len(cost) == 0:
            return None
        if stage + 1 < problem.horizon:
            kept = _spread(problem.finite[: problem.state_count], states, score, width)
            origin, choice, states, cost = origin[kept], choice[kept], states[:, kept], cost[kept]
        trail.append((origin.astype(np.int32), choice.astype(np.int32), options))
    totals = cost + terminal_costs(problem, states)
    feasible = [end for end in np.argsort(totals, kind="stable")[: most // 2] if totals[end] < np.inf]
    ends = list(dict.fromkeys([*feasible, *np.argsort(score, kind="stable")[:most]]))[:most]
    at, backwards = np.array(ends), []
    for origin, choice, options in reversed(trail):
        backwards.append(options[:, choice[at]])
        at = origin[at]
    return np.stack(backwards[::-1], axis=1)


def _lowest(score: Floats, count: int) -> Ints:
    return np.argpartition(score, count)[:count] if len(score) > count else np.arange(len(score))


def _spread(is_finite: Floats, states: Floats, score: Floats, width: int) -> Ints:
    """The best states, but one to a cell. The grid lies along the cloud's own axes, since dynamics flatten it."""
    if len(score) <= width:
        return np.arange(len(score))
    order = _lowest(score, TUNING.surplus * width)
    order = order[np.argsort(score[order], kind="stable")]
    cloud = np.clip(states[~is_finite][:, order], -1e100, 1e100)
    cloud = cloud[np.ptp(cloud, axis=1) > 0]
    cloud = cloud - cloud.mean(axis=1, keepdims=True)
    cloud /= cloud.std(axis=1, keepdims=True) + 1e-300
    sizes, axes = np.linalg.eigh(cloud @ cloud.T / len(order))
    cloud = (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T @ cloud
    cells = (TUNING.cells_per_state * width) ** (1 / max(len(cloud), 1)) / 4
    keys = np.vstack([np.floor(cloud * cells), states[is_finite][:, order]])
    prints = np.random.default_rng(0).uniform(1, 2, len(keys)) @ keys
    return order[np.sort(label_groups(prints[None])[0])[:width]]
