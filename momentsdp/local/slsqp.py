"""A local minimum of a smooth function under constraints, by SciPy's SLSQP."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arrays import Floats, Ints, independent_columns
from momentsdp.backends.native import ignored_warnings

DIFFERENCE_STEP = 1e-6
ITERATIONS = 300
# SLSQP goes on to its iteration limit where the constraints cannot be met, or are degenerate. So many steps end it,
# if they leave the miss as it was, or if none does better than an earlier one in either miss or cost.
IDLE_STEPS, WANDERING_STEPS = 8, 25
NO_MISS = 1e-6
RESTORING_STEPS = 8


class Evaluation(NamedTuple):
    """With the points along the last axis. Inequalities hold where they are not negative."""

    cost: Floats
    inequalities: Floats
    equalities: Floats


class _Stalled(Exception):
    pass


class LocalProblem:
    """Variables of size near 1 between bounds; `function` takes (variables, points)."""

    def __init__(self, function: Callable[[Floats], Evaluation], lower: Floats, upper: Floats) -> None:
        self._function, self._lower, self._upper = function, lower, upper
        self._latest: dict[bytes, tuple[Evaluation, Evaluation]] = {}

    def at(self, point: Floats) -> tuple[Evaluation, Evaluation]:
        """Values and central differences from one call, which costs little more than a single point."""
        key = point.tobytes()
        if key not in self._latest:
            steps, count = DIFFERENCE_STEP * np.maximum(np.abs(point), 1), len(point)
            found = self._function(point[:, None] + np.column_stack([np.diag(steps), -np.diag(steps), 0 * steps]))
            slopes = (np.nan_to_num((part[..., :count] - part[..., count:-1]) / (2 * steps)) for part in found)
            self._latest = {key: (Evaluation(*(part[..., -1] for part in found)), Evaluation(*slopes))}
        return self._latest[key]

    def minimise(self, start: Floats) -> Floats:
        from scipy.optimize import Bounds, minimize

        values, slopes = self.at(start)
        cost_size = max(np.abs(slopes.cost).max(), 1e-3 * abs(values.cost)) or 1.0
        # An inequality that no variable moves may miss zero by rounding, which SLSQP could never mend.
        live = slopes.inequalities.any(axis=1) | (np.abs(values.inequalities) > 1e-12)
        rows = {"ineq": np.flatnonzero(live), "eq": _independent_rows(slopes.equalities)}
        constraints = [self._constraint(kind, chosen, slopes) for kind, chosen in rows.items() if len(chosen)]
        trail, misses, scores = [start], list[float](), list[tuple[float, float]]()

        def watch(point: Floats) -> None:
            now = self.at(point)[0]
            misses.append(miss := max(-now.inequalities.min(initial=0), np.abs(now.equalities).max(initial=0), NO_MISS))
            is_outdone = any(one <= miss and cost < now.cost for one, cost in scores)
            scores.append((miss, float(now.cost)))
            trail.append(trail[-1] if is_outdone else point.copy())
            recent = misses[-IDLE_STEPS - 1 :]
            is_idle = len(recent) > IDLE_STEPS and min(recent) > NO_MISS and max(recent) < 1.01 * min(recent)
            if is_idle or (len(trail) > WANDERING_STEPS and trail[-1] is trail[-WANDERING_STEPS - 1]):
                raise _Stalled

        with ignored_warnings(), suppress(_Stalled):
            found = minimize(
                lambda point: self.at(point)[0].cost / cost_size,
                start,
                jac=lambda point: self.at(point)[1].cost / cost_size,
                method="SLSQP",
                bounds=Bounds(self._lower, self._upper),
                constraints=constraints,
                callback=watch,
                options={"maxiter": ITERATIONS, "ftol": 1e-14 if len(start) <= 10 else 1e-11},
            )
            trail.append(found.x)
        return np.clip(trail[-1], self._lower, self._upper) if np.isfinite(trail[-1]).all() else start

    def _constraint(self, kind: str, rows: Ints, slopes: Evaluation) -> dict[str, Any]:
        part = 1 if kind == "ineq" else 2
        sizes = np.abs(slopes[part][rows]).max(axis=1)
        sizes[sizes == 0] = 1
        return {
            "type": kind,
            "fun": lambda point: self.at(point)[0][part][rows] / sizes,
            "jac": lambda point: self.at(point)[1][part][rows] / sizes[:, None],
        }

    def restore(self, point: Floats) -> Floats:
        """Newton steps of least length onto the constraints that fail, holding variables at their bounds."""
        active = np.zeros(len(self.at(point)[0].inequalities), bool)
        held = np.zeros(len(point), bool)
        for _ in range(RESTORING_STEPS):
            values, slopes = self.at(point)
            active |= values.inequalities < 0
            misses = np.concatenate([values.inequalities[active], values.equalities])
            if not misses.any() or not np.isfinite(misses).all():
                break
            matrix = np.vstack([slopes.inequalities[active], slopes.equalities]) * ~held
            sizes = np.abs(matrix).max(axis=1)
            movable = sizes > 0
            step = np.linalg.lstsq(
                matrix[movable] / sizes[movable, None], misses[movable] / sizes[movable], rcond=1e-9
            )[0]
            moved = np.clip(point - step, self._lower, self._upper)
            held |= moved != point - step
            point = moved
            if np.abs(step).max() < 1e-14:
                break
        return point


def _independent_rows(matrix: Floats) -> Ints:
    """SLSQP stops at once on dependent equalities."""
    sizes = np.abs(matrix).max(axis=1, initial=0)
    return independent_columns((matrix / np.where(sizes > 0, sizes, 1)[:, None]).T, 1e-7)
