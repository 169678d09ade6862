"""Branch and bound on boxes by interval arithmetic, lowest bounds first, many at a time. Ends may be infinite."""

import math
from dataclasses import dataclass

import numpy as np

from momentsdp.arithmetic.intervals import around
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.tightening import Boxes, Relation
from momentsdp.arrays import Flags, Floats
from momentsdp.methods.static.mean_values import judge
from momentsdp.methods.static.separable import SLICES, Separable
from momentsdp.methods.static.unrolling import Static


@dataclass(frozen=True)
class _Tuning:
    fewest: int = 256  # a round costs little more for this many boxes than for one, so fewer are split again
    most: int = 2048  # boxes in a round; more would leave the cache
    work: float = 2e6  # but no more numbers than this, so that a round of a long formula stays short
    horizon: float = 1e40  # a half-line that starts here and is still in doubt is given up
    lopsided: float = 64  # a range with this ratio between its ends is split at their geometric mean
    last_places: int = 16  # a range of this few floats is a point
    off_centre: float = 0.47  # minimisers are often at round numbers, and one on a cut would be in two boxes


TUNING = _Tuning()


class BoxSearch:
    """`bound` is at most the cost of every feasible point.

    After a round, `feasible` is its best centre that meets the constraints, with its cost, and `promising` is the
    centre of its box with the lowest bound.
    """

    def __init__(self, static: Static, boxes: tuple[Floats, Floats] | None = None) -> None:
        self.static = static
        self.lower, self.upper = boxes or (static.box[0][:, None].copy(), static.box[1][:, None].copy())
        self.lows = np.full(self.lower.shape[1], -np.inf)
        self.count = 0
        self.feasible: tuple[Floats, float] | None = None
        self.promising: Floats | None = None
        self._dropped = self._given_up = math.inf
        self._units = np.minimum(static.box[1] - static.box[0], 1)[:, None]
        self._is_real = np.array([one.is_real for one in static.unknowns], bool)[:, None]
        size = len(program_of(static.formulas)) * len(static.unknowns) + len(static.formulas) ** 2
        self._separable = Separable.of(static)
        size = SLICES * len(self._separable.program) if self._separable else size
        self._most = int(np.clip(TUNING.work / size, 8, TUNING.most))
        self._random = np.random.default_rng(0)

    @property
    def bound(self) -> float:
        return min(self._dropped, self._given_up, float(self.lows.min(initial=np.inf)))

    @property
    def is_done(self) -> bool:
        """Whether more rounds cannot raise the bound."""
        return not len(self.lows) or self._given_up <= self.lows.min()

    @property
    def has_given_up(self) -> bool:
        """Whether some box could be neither dropped nor split."""
        return self._given_up < math.inf

    def advance(self, level: float) -> None:
        """One round. Points that cost more than the level are dropped."""
        self._dropped = min(self._dropped, level)
        order = np.flatnonzero(self.lows <= level)[::-1]  # among equal bounds the newest go first
        if len(order) > self._most:
            last = np.partition(self.lows[order], self._most)[self._most]
            order = np.concatenate([order[side(self.lows[order], last)] for side in (np.less, np.equal, np.greater)])
        taken, left = order[: self._most], order[self._most :][::-1]
        self.count += len(taken)
        with np.errstate(all="ignore"):
            parts = self._split(*self._shrink(self.lower[:, taken], self.upper[:, taken], self.lows[taken], level))
        self.lower, self.upper, self.lows = (
            np.concatenate([old[..., left], new], axis=-1)
            for old, new in zip((self.lower, self.upper, self.lows), parts, strict=True)
        )

    def _shrink(self, lower: Floats, upper: Floats, lows: Floats, level: float) -> tuple[Floats, ...]:
        static = self.static
        boxes = Boxes({}, dict(zip(static.names, zip(lower, upper, strict=True), strict=True)))
        relations = [
            Relation(static.cost, -np.inf, level),
            *(Relation(one, 0.0, np.inf) for one in static.inequalities),
        ]
        is_alive = boxes.narrow([*relations, *(Relation(one, 0.0, 0.0) for one in static.equalities)], passes=1)
        for row, name in enumerate(static.names):
            lower[row], upper[row] = boxes.bounds[name]
        is_alive = is_alive & self._snap(lower, upper)
        lower, upper, lows = lower[:, is_alive], upper[:, is_alive], lows[is_alive]
        self.feasible = self.promising = None
        if not len(lows):
            return lower, upper, lows, lower
        if self._separable:
            verdict = self._separable.judge(lower, upper, level)
        else:
            verdict = judge(static, lower, upper, self._centres(lower, upper), level)
        lower, upper, centres, lows = verdict.lower, verdict.upper, verdict.centres, np.maximum(lows, verdict.lowest)
        if verdict.costs[best := verdict.costs.argmin()] < np.inf:
            self.feasible = centres[:, best], float(verdict.costs[best])
        is_alive = self._snap(lower, upper) & (lows <= level) & (lows < np.inf)
        if is_alive.any():
            self.promising = centres[:, np.where(is_alive, lows, np.inf).argmin()]
        return lower[:, is_alive], upper[:, is_alive], lows[is_alive], verdict.doubts[:, is_alive]

    def _snap(self, lower: Floats, upper: Floats) -> Flags:
        """Move the ends of finite unknowns in to their members. Returns which boxes are not empty."""
        for row, unknown in enumerate(self.static.unknowns):
            if unknown.whole:
                lower[row], upper[row] = np.ceil(lower[row]), np.floor(upper[row])
            elif unknown.members:
                low, high = around(unknown.members.floats, unknown.members.is_disguised)
                first, last = np.searchsorted(high, lower[row]), np.searchsorted(low, upper[row], "right") - 1
                lower[row] = np.where(first > last, np.inf, low[np.minimum(first, len(low) - 1)])
                upper[row] = high[last]
        return np.asarray((lower <= upper).all(axis=0))

    def _centres(self, lower: Floats, upper: Floats) -> Floats:
        """That of a half-line is its end, from where a slope of one sign gives a bound."""
        centres = np.where(np.isfinite(upper - lower), lower / 2 + upper / 2, np.clip(0, lower, upper))
        for row, unknown in enumerate(self.static.unknowns):
            if unknown.whole:
                centres[row] = np.floor(centres[row])
            elif unknown.members:
                members = unknown.members.floats
                at = np.searchsorted(members, np.where(upper[row] > lower[row], centres[row], lower[row]), "right") - 1
                centres[row] = members[np.maximum(at, np.searchsorted(members, lower[row]))]
        return np.clip(centres, lower, upper)

    def _split(self, *boxes: Floats) -> tuple[Floats, Floats, Floats]:
        lower, upper, lows, doubts = boxes
        for turn in range(TUNING.fewest.bit_length()):
            widths, sizes = upper - lower, np.maximum(np.abs(lower), np.abs(upper))
            can_split = np.isinf(widths) | (widths > TUNING.last_places * np.spacing(sizes))
            can_split &= widths > 1e-200
            # Where a slope is infinite the doubts say nothing, and every variable must get its turn.
            spans = np.where(np.isinf(widths), 1, widths / (self._units + sizes))
            blind = (
                spans * self._random.uniform(0.2, 1, spans.shape) * np.where(np.isnan(doubts), 1, 0.1 * (doubts > 0))
            )
            scores = np.where(np.isfinite(doubts).all(axis=0), doubts * np.where(self._is_real, 1, 4), blind)
            scores = np.where(can_split, scores + 1e-9 * spans * np.isfinite(widths), 0)
            is_far = ((doubts != 0) & np.isinf(widths) & (np.abs(np.clip(0, lower, upper)) > TUNING.horizon)).any(
                axis=0
            )
            is_stuck = is_far | ~(scores > 0).any(axis=0)
            if turn == 0:
                self._given_up = min(self._given_up, float(lows[is_stuck].min(initial=np.inf)))
                lower, upper, lows, doubts, scores = (
                    one[..., ~is_stuck] for one in (lower, upper, lows, doubts, scores)
                )
            elif is_stuck.any() or len(lows) >= min(TUNING.fewest, self._most // 2):
                break
            if not len(lows):
                break
            place = scores.argmax(axis=0), np.arange(len(lows))
            cuts = _cuts(lower[place], upper[place], self._units[place[0], 0])
            below, above = upper.copy(), lower.copy()
            below[place] = above[place] = cuts
            doubts[place] /= 2
            lower, upper = np.hstack([lower, above]), np.hstack([below, upper])
            lows, doubts = np.tile(lows, 2), np.tile(doubts, 2)
        return lower, upper, lows


def _cuts(low: Floats, high: Floats, units: Floats) -> Floats:
    """Long ranges are cut by orders of magnitude."""
    side = np.where(high > 0, 1.0, -1.0)
    near, far = np.maximum(np.minimum(np.abs(low), np.abs(high)), units), np.maximum(np.abs(low), np.abs(high))
    is_long = far > TUNING.lopsided * near
    outer = np.where(np.isinf(far), 4 * np.minimum(near, 1e150) ** 1.5, np.sqrt(near) * np.sqrt(far))
    straddles = (low < 0) & (high > 0)
    is_long |= straddles & (far > TUNING.lopsided * units)
    return np.where(is_long, np.where(straddles, 0, side * outer), low + TUNING.off_centre * (high - low))
