"""The larger finite models as QuantEcon takes them: pairs of a state and an action, built in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, stats

Matrices = tuple[Any, Any, float, Any, Any]
"""Rewards, transitions, the discount, and each pair's state and action. State 0 is the start."""


def _clipped_poisson(mean: float, most: int) -> Any:
    return np.append(stats.poisson.pmf(np.arange(most), mean), stats.poisson.sf(most - 1, mean))


def _transitions(targets: Any, odds: Any, count: int) -> Any:
    starts = np.arange(len(targets) + 1) * targets.shape[1]
    matrix = sparse.csr_matrix((np.tile(odds, len(targets)), targets.ravel(), starts), (len(targets), count))
    matrix.sum_duplicates()
    return matrix


def car_rental() -> Matrices:
    def lot(requests: float, returns: float) -> tuple[Any, Any]:
        morning, asked, back = np.indices((21, 21, 21))
        odds, matrix = _clipped_poisson(requests, 20)[asked] * _clipped_poisson(returns, 20)[back], np.zeros((21, 21))
        np.add.at(matrix, (morning, np.minimum(np.maximum(morning - asked, 0) + back, 20)), odds)
        return matrix, 10 * (odds * np.minimum(morning, asked)).sum(axis=(1, 2))

    (first, rent), (second, other) = lot(3, 3), lot(4, 2)
    a, b, move = np.indices((21, 21, 11)).reshape(3, -1)
    a, b, move = (one[(move - 5 <= a) & (5 - move <= b)] for one in (a, b, move))
    here, there = np.minimum(a - move + 5, 20), np.minimum(b + move - 5, 20)
    matrix = (first[here][:, :, None] * second[there][:, None]).reshape(len(a), -1)
    return rent[here] + other[there] - 2 * abs(move - 5), matrix, 0.9, 21 * a + b, move


def perishable() -> Matrices:
    odds, demand = np.diff(np.append(stats.gamma.cdf(np.append(0, np.arange(40) + 0.5), 4), 1)), np.arange(41)
    new, middle, old, coming, order = np.indices((11,) * 5, np.int32).reshape(5, -1, 1)
    left = [
        np.clip(total - demand, 0, part)
        for total, part in ((new, new), (new + middle, middle), (new + middle + old, old))
    ]
    cost = 3 * order[:, 0] + (5 * np.maximum(demand - new - middle - old, 0) + 7 * left[2] + left[0] + left[1]) @ odds
    targets = ((coming * 11 + left[0]) * 11 + left[1]) * 11 + order
    return -cost, _transitions(targets, odds, 11**4), 0.99, np.arange(11**5) // 11, order[:, 0]


def lost_sales() -> Matrices:
    grid, odds, demand = (
        np.indices((41, 13, 13, 13, 13), np.int32),
        _clipped_poisson(5, 27),
        np.arange(28, dtype=np.int32),
    )
    numbers = (np.cumsum(grid[..., 0].sum(axis=0) <= 40) - 1).reshape(grid.shape[1:-1])
    stock, first, second, third, order = grid[:, grid.sum(axis=0) <= 40][..., None]
    left = np.maximum(stock - demand, 0)
    matrix = _transitions(numbers[left + first, second, third, order], odds, numbers.max() + 1)
    return (
        -(left + 9 * np.maximum(demand - stock, 0)) @ odds,
        matrix,
        1.0,
        numbers[stock, first, second, third][:, 0],
        order[:, 0],
    )


def reorder_point() -> Matrices:
    odds, demand = _clipped_poisson(21, 61), np.arange(62)
    stock, level = (one - 70 for one in np.triu_indices(171))
    stock, level = stock[level >= -9], level[level >= -9]
    left = level[:, None] - demand
    cost = 64 * (level > stock) + (np.maximum(left, 0) + 9 * np.maximum(-left, 0)) @ odds
    return -cost, _transitions(left + 70, odds, 171), 1.0, stock + 70, level - stock


BUILDERS: dict[str, Callable[[], Matrices]] = {
    one.__name__.replace("_", "-"): one for one in (reorder_point, car_rental, perishable, lost_sales)
}


def solvers(matrices: Matrices) -> list[Callable[[], float]]:
    """Each gives the size of the optimum, to 1e-7. QuantEcon has no average, so its Bellman operator is iterated."""
    from quantecon.markov import DiscreteDP

    def relative() -> float:
        chain = DiscreteDP(*matrices)
        values, gains = np.zeros(chain.num_states), np.array([0, 1])
        while np.ptp(gains) > 1e-7 * abs(gains[0]):
            gains = chain.bellman_operator(values) - values
            values += 0.9 * (gains - gains[0])
        return float(abs(gains.mean()))

    if matrices[2] == 1:
        return [relative]
    methods = ["mpi", "pi"][: 1 + (matrices[1].shape[1] < 1000)]
    return [lambda one=one: float(abs(DiscreteDP(*matrices).solve(one, epsilon=1e-5).v[0])) for one in methods]  # type: ignore[misc]
