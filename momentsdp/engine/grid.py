"""Sample continuous controls, so that the finite search can look for a first plan."""

import itertools
from typing import Any

import numpy as np

from momentsdp.arithmetic.kernel import kernel_of
from momentsdp.arrays import Floats
from momentsdp.lowering.scaling import scale
from momentsdp.problem.choices import Choices, finite_choices
from momentsdp.problem.problem import Box, Problem

MOST_LEVELS = 9
NEWTON_STEPS = 12


def grid_choices(problem: Problem, box: Box, most: int) -> Choices:
    """Each combination of finite controls with points of the continuous ones: about `most` in all."""
    columns = problem.control_columns[~problem.finite[problem.control_columns]]
    scaling = scale(problem, columns, box.lower[columns], box.upper[columns])
    room = max(most // problem.most_choices, 3)
    levels = min(MOST_LEVELS, int(room ** (1 / max(len(columns), 1))))
    if levels >= 3:
        points = np.array([*itertools.product(np.linspace(-1, 1, levels - 1 + levels % 2), repeat=len(columns))]).T
    else:
        points = np.random.default_rng(0).integers(-1, 2, (len(columns), room)) * (np.arange(room) > 0)
    points = points * np.where(problem.angle[columns, None], np.pi * (1 - 1 / MOST_LEVELS), 1)
    finite = finite_choices(problem)

    def at(stage: int) -> Floats:
        values = scaling.centre[:, stage, None] + scaling.radius[:, stage, None] * points
        values = np.clip(values, box.lower[columns, stage, None], box.upper[columns, stage, None])
        combinations = finite(stage)
        choices = np.repeat(combinations, values.shape[1], axis=1)
        choices[columns - problem.state_count] = np.tile(values, combinations.shape[1])
        return choices

    return at


def onto_equalities(problem: Problem, stages: Any, columns: list[Any]) -> list[Any]:
    """With the continuous controls moved until the equalities hold, where Newton's method gets there."""
    equalities = tuple(one.expr for one in problem.constraints if one.equality)
    read = frozenset().union(*(one.names for one in equalities))
    moving = [at for at in problem.control_columns.tolist() if not problem.finite[at] and problem.names[at] in read]
    if not moving:
        return columns
    columns, kernel, box = list(columns), kernel_of(equalities), problem.declared_box()
    shape = np.broadcast_shapes(np.shape(stages), *map(np.shape, columns))

    def misses(nudged: int | None = None) -> Floats:
        moved = [one + 1e-7 * problem.typical[at] if at == nudged else one for at, one in enumerate(columns)]
        return np.stack([np.broadcast_to(one, shape) for one in kernel(problem.values(stages, moved))], -1)

    for _ in range(NEWTON_STEPS):
        now = misses()
        slopes = np.nan_to_num(np.stack([misses(at) - now for at in moving], -1) / 1e-7, posinf=0, neginf=0)
        normal = slopes @ slopes.swapaxes(-1, -2)
        normal += np.eye(len(equalities)) * (1e-12 * normal + 1e-200)
        solved = now / normal[..., 0] if len(equalities) == 1 else np.linalg.solve(normal, now[..., None])[..., 0]
        for place, at in enumerate(moving):
            step = problem.typical[at] * np.nan_to_num((slopes[..., place] * solved).sum(axis=-1))
            columns[at] = np.clip(columns[at] - step, box.lower[at, stages], box.upper[at, stages])
    return columns
