"""Integrators over one stage, whose length is taken as 1. A point is a column, and each goes its own way."""

from collections.abc import Callable
from typing import Any

import numpy as np

from momentsdp.arrays import Flags, Floats

Slope = Callable[[Floats], Floats]
Stride = Callable[[Floats, Any], Floats]
"""One step from these points, of a length for each."""

Integrator = Callable[[Slope, Floats], tuple[Floats, Flags]]
"""Gives the ends, NaN where there is none; and which points it gave up on, and left where they had got to."""

# The pair of orders 5 and 4 of Dormand and Prince (1980). The last row is the step itself.
TABLEAU = (
    np.array([1 / 5]),
    np.array([3 / 40, 9 / 40]),
    np.array([44 / 45, -56 / 15, 32 / 9]),
    np.array([19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]),
    np.array([9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]),
    np.array([35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]),
)
ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
MOST_ATTEMPTS = 1500
# A state that slides along a jump in its rate meets no tolerance, so after PATIENCE attempts a SHORT step will do.
PATIENCE, SHORT = 100, 1 / 1024
# A solution ends where even so short a step has no value, or where short steps see the rates grow so many times.
VANISHING, EXPLOSION = 1e-7, 1e8


def equal_steps(method: str, count: int) -> Integrator:
    """What `frontend/passes/integration.py` writes out as formulas."""

    def integrate(slope: Slope, points: Floats) -> tuple[Floats, Flags]:
        for _ in range(count):
            change = slope(points)
            if method == "rk4":
                second = slope(points + change / (2 * count))
                third = slope(points + second / (2 * count))
                change = (change + 2 * (second + third) + slope(points + third / count)) / 6
            points = points + change / count
        return points, np.zeros(points.shape[1], bool)

    return integrate


def adaptive(tolerance: float) -> Integrator:
    """`tolerance` is for each step, as a share of how far the state moves in the stage."""

    def integrate(slope: Slope, start: Floats) -> tuple[Floats, Flags]:
        points, first = start, slope(start)
        travel, fastest = np.zeros_like(start), np.abs(first)
        has_ended = ~np.isfinite(first + start).all(axis=0)
        left, length, is_sliding = 1.0 - has_ended, np.ones(start.shape[1]), np.zeros_like(has_ended)
        slopes = np.empty((len(ERROR_WEIGHTS), *start.shape))
        # A rate whose terms cancel is all rounding, so a point may be out by a little of what the brisk ones move.
        brisk = np.sort(np.where(has_ended, 0, fastest))[:, [9 * (len(left) - 1) // 10]]
        least = tolerance * brisk / 100 + 1e-14 * np.abs(start) + 1e-300
        explosive = EXPLOSION * (fastest + least).max(axis=0)
        for attempt in range(MOST_ATTEMPTS):
            if not left.any():
                break
            length, slopes[0] = np.minimum(length, left), first
            for row in TABLEAU:
                trial = points + length * _weighted(row, slopes)
                slopes[len(row)] = slope(trial)
            reach, pace = np.maximum(travel, np.abs(trial - start)), np.abs(slopes[-1])
            allowed = tolerance * (reach + pace / 100) + least
            excess = (length * np.abs(_weighted(ERROR_WEIGHTS, slopes)) / allowed).max(axis=0)
            is_taken = excess <= 1
            if attempt >= PATIENCE:
                is_steady = (length <= SHORT) & (pace.max(axis=0) <= 2 * (fastest + brisk).max(axis=0))
                is_sliding |= is_steady & ~is_taken
                is_taken |= is_steady
            has_ended |= (left > 0) & np.where(
                is_taken, (length < SHORT) & (pace.max(axis=0) > explosive), np.isnan(excess) & (length < VANISHING)
            )
            points, first = np.where(is_taken, trial, points), np.where(is_taken, slopes[-1], first)
            travel, fastest = np.where(is_taken, reach, travel), np.maximum(fastest, np.abs(first))
            left = (left - length * is_taken) * ~has_ended
            length = length * np.fmin(np.fmax(0.9 * excess**-0.2, 0.2), 5)
            if attempt >= PATIENCE:
                length = np.where(is_taken, np.where(is_sliding, SHORT, np.maximum(length, SHORT)), length)
        return np.where(has_ended, np.nan, points), left > 0

    return integrate


def by_halving(stride: Stride, start: Floats, tolerance: float) -> tuple[Floats, Flags]:
    """Adaptive, for a method of third order: a step is compared with two of half its length."""
    points, travel, left, length = start, np.zeros_like(start), np.ones(start.shape[1]), np.ones(start.shape[1])
    has_ended = np.zeros(start.shape[1], bool)
    for _ in range(MOST_ATTEMPTS // 5):
        if not left.any():
            break
        length = np.where(left > 0, np.minimum(length, left), 1)
        whole, halves = stride(points, length), stride(stride(points, length / 2), length / 2)
        reach = np.maximum(travel, np.abs(halves - start))
        excess = (np.abs(halves - whole) / (7 * tolerance * reach + 1e-12 * np.abs(start) + 1e-300)).max(axis=0)
        is_taken = ((excess <= 1) | (np.isfinite(excess) & (length < VANISHING**2))) & (left > 0)
        has_ended |= (left > 0) & np.isnan(excess) & (length < VANISHING)
        points, travel = np.where(is_taken, halves, points), np.where(is_taken, reach, travel)
        left, length = (left - length * is_taken) * ~has_ended, length * np.fmin(np.fmax(0.8 * excess**-0.25, 0.1), 5)
    return np.where(has_ended, np.nan, points), left > 0


def _weighted(weights: Floats, slopes: Floats) -> Floats:
    return np.einsum("k,kij->ij", weights, slopes[: len(weights)])
