"""Choose where to split a box, from where the relaxation's distributions are spread."""

from itertools import pairwise

import numpy as np

from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.frontend.model.statement import FiniteSets
from momentsdp.lowering.legend import Moments
from momentsdp.problem.members import wrap_angle
from momentsdp.problem.problem import Box, Problem

# As shares of a range: a smaller spread is the solver's noise, and a narrower part is not split.
NOTICEABLE_SPREAD = 1e-3
NARROWEST = 1e-9
NARROW_DESIGN = 1e-3
# Without a spread, the part around the mean reaches this many times less far than the whole is wide.
ZOOM = 16
# A little more than pi, so that the two halves of a circle cover it.
HALF_TURN = 3.1416


class Subdivider:
    def __init__(self, problem: Problem, root: Box) -> None:
        self.problem = problem
        widths = root.upper - root.lower
        self.widths = np.where(np.isfinite(widths) & (widths > 0), widths, problem.typical[:, None])
        self.turning = problem.angle & ~problem.finite & (np.arange(len(problem.names)) >= problem.state_count)
        self.widths[self.turning] = 2 * HALF_TURN
        formulas = [*problem.formulas, *(state.next for state in problem.states)]
        sums = linear_terms([one.expr for one in formulas], problem.unknowns.reals | problem.unknowns.angles)
        curved = frozenset().union(*(atom.names for terms in sums for atom in terms if atom.op != "input"))
        # The relaxation is already exact in a variable that only enters linearly.
        self.curved = np.array([name in curved for name in problem.names]) & ~problem.finite & ~problem.angle
        self.curved |= self.turning
        self.designs = np.zeros(widths.shape, bool)
        for name in curved.intersection(problem.stated.designs):
            self.designs[problem.column_of[problem.stated.starts[name]], 0] = not problem.angle[problem.column_of[name]]

    def split(self, box: Box, moments: Moments | None) -> list[Box]:
        """Parts that cover the box; none if it cannot be split."""
        finite, curved = self.problem.finite[:, None], self.curved[:, None]
        size = np.minimum((box.upper - box.lower) / self.widths, np.where(self.turning[:, None], 1, 2))
        spread = np.zeros(size.shape) if moments is None else np.nan_to_num(moments.spreads) / self.widths
        spread = spread * (spread > NOTICEABLE_SPREAD * size) * (size > NARROWEST)
        size = size * (size > NARROWEST)
        real = ~(finite | self.problem.angle[:, None])
        # With a size or a duration nearly fixed, the rest is often nearly convex.
        designs = size * self.designs * (size > NARROW_DESIGN)
        if designs.any():
            column = int(designs.max(axis=1).argmax())
            return self._cut(box, column, 0, None, True)
        for scores in (spread * finite, spread * curved, size * curved, size * finite, size * real):
            if scores.any():
                column, stage = np.unravel_index(scores.argmax(), scores.shape)
                mean = None if moments is None else float(moments.means[column, stage])
                return self._cut(box, int(column), int(stage), mean, spread[column, stage] > 0)
        return []

    def _cut(self, box: Box, column: int, stage: int, mean: float | None, is_spread: bool) -> list[Box]:
        low, high = box.lower[column, stage], box.upper[column, stage]
        owner = self.problem.owners[column]
        sizes = [self.widths[column, stage], *(abs(end) for end in (low, high) if np.isfinite(end))]
        width = min(high - low, 2 * max(sizes))
        if self.turning[column] and mean is not None and np.isfinite(high - low):
            mean = (low + high) / 2 + float(wrap_angle(np.array(mean - (low + high) / 2)))
        if mean is None or not np.isfinite(mean):
            mean, is_spread = (
                (low + high) / 2 if np.isfinite(high - low) else float(np.clip(0, low + width, high - width)),
                True,
            )
        if self.turning[column] and np.isinf(high - low):
            ranges = [(mean - HALF_TURN, mean), (mean, mean + HALF_TURN)]
        elif isinstance(owner.domain, FiniteSets):
            members = np.unique(owner.domain.at(stage)[:, self.problem.columns_of(owner).index(column)])
            members = members[(members >= low) & (members <= high)]
            if len(members) < 2:
                return []
            above = int(np.clip(np.searchsorted(members, mean, "right"), 1, len(members) - 1))
            ranges = [(low, members[above - 1]), (members[above], high)]
        else:
            # A gap without spread is the solver's inaccuracy, which a small box around the point removes.
            cuts = (
                [np.clip(mean, low + width / 5, high - width / 5)]
                if is_spread
                else [mean - width / ZOOM, mean + width / ZOOM]
            )
            ends = [low, *([cut for cut in cuts if low < cut < high] or [low + width / 2]), high]
            ranges = list(pairwise(ends))
        parts = [box.copy() for _ in ranges]
        for part, (start, end) in zip(parts, ranges, strict=True):
            part.lower[column, stage], part.upper[column, stage] = start, end
        return parts
