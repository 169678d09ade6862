"""Learn how large a model's variables get, by taking a few steps at some of its stages."""

from typing import TYPE_CHECKING

import numpy as np

from momentsdp.arithmetic.floats import magnitude
from momentsdp.arrays import Floats
from momentsdp.model.statement import FiniteSets

if TYPE_CHECKING:
    from momentsdp.stages.problem import Problem

PROBES = 16


def probe(problem: "Problem", reach: float) -> list[Floats]:
    """The non-zero sizes that each column takes, ascending, with continuous controls up to `reach`."""
    stages = np.linspace(0, problem.horizon - 1, PROBES).astype(int)
    boxes = problem.boxes(problem.declared_box(), stages, scales={})
    boxes.narrow(problem.relations(terminal=False), passes=1)
    lower, upper = np.array(list(boxes.bounds.values())).transpose(1, 0, 2)
    points = np.maximum(np.abs(np.clip(reach, lower, upper)), np.abs(np.clip(-reach, lower, upper)))
    points = np.where(np.isfinite(points), points, np.abs(np.clip(1.0, lower, upper)))
    random = np.random.default_rng(0)
    for variable in problem.variables:
        if isinstance(variable.domain, FiniteSets):
            sets = [variable.domain.at(stage) for stage in stages]
            points[problem.columns_of(variable)] = np.array([one[random.integers(len(one))] for one in sets]).T
    moving = np.flatnonzero(~problem.finite[: problem.state_count])
    points[moving] = np.abs(problem.initial[moving, None])
    seen = [np.abs(points)]
    for _ in range(min(problem.horizon, len(moving), 4)):
        values = problem.values(stages, points.copy())
        for column in moving:
            points[column] = magnitude(problem.states[column].next.expr, values)
        seen.append(np.abs(points))
    return [np.sort(row[np.isfinite(row) & (row > 0)]) for row in np.hstack(seen)]
