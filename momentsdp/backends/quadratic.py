"""Clarabel on a linear program with convex squares, y_z^2 <= a y_q + b y_z + c.

A q that only the cost reads is replaced by its square, which an interior-point method solves most accurately. Any other
is the cone ||(2 y_z, h - 1)|| <= h + 1, with h the right side.
"""

import numpy as np
from scipy import sparse

from momentsdp.arrays import Floats, Ints
from momentsdp.backends.milp import Answer, LinearProgram
from momentsdp.backends.native import deferred_interrupt, one_blas_thread

TOLERANCE = 1e-12
# A range that ends farther away only spoils the interior-point method's scaling.
FARTHEST = 1e9
USABLE = ("Solved", "AlmostSolved", "InsufficientProgress", "MaxIterations", "NumericalError")
# What the solver did not finish is of use only if it is this nearly feasible.
ROUGH = 1e-6


def solve_with_squares(
    linear: LinearProgram, squares: tuple[Ints, Ints, Floats, Floats, Floats], seconds: float
) -> Answer:
    import clarabel

    square, root, slope, tilt, rest = squares
    count = len(linear.cost)
    is_priced = (np.bincount(linear.matrix.indices, minlength=count)[square] == 0) & (linear.cost[square] > 0)
    price = linear.cost[square] / slope * is_priced
    cost = linear.cost - np.bincount(root, price * tilt, count)
    is_kept = ~np.isin(np.arange(count), square[is_priced])
    identity, is_equality = sparse.eye_array(count, format="csr"), np.isfinite(linear.row_upper)
    is_plain = ~np.isin(np.arange(count), square)
    floors = np.flatnonzero(is_plain & (linear.lower > -FARTHEST))
    caps = np.flatnonzero(is_kept & (linear.upper < FARTHEST))
    order = np.argsort(~is_equality, kind="stable")
    coned = np.flatnonzero(~is_priced)
    side = (
        sparse.diags_array(slope[coned]) @ identity[square[coned]]
        + sparse.diags_array(tilt[coned]) @ identity[root[coned]]
    )
    by_cone = np.arange(3 * len(coned)).reshape(3, -1).T.ravel()
    cones = sparse.vstack([side, side, 2 * identity[root[coned]]], format="csr")[by_cone]
    ends = np.concatenate([rest[coned] + 1, rest[coned] - 1, np.zeros(len(coned))])[by_cone]
    matrix = sparse.vstack([-linear.matrix[order], -identity[floors], identity[caps], -cones], format="csc")
    offset = np.concatenate([-linear.row_lower[order], -linear.lower[floors], linear.upper[caps], ends])
    equalities = int(is_equality.sum())

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, max(seconds, 0.0)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    kinds = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(offset) - equalities - len(ends))]
    hessian = sparse.diags_array(2 * np.bincount(root, price, count)[is_kept], format="csc")
    with deferred_interrupt() as interrupted, one_blas_thread():
        try:
            solver = clarabel.DefaultSolver(
                hessian,
                cost[is_kept],
                matrix[:, np.flatnonzero(is_kept)],
                offset,
                kinds + [clarabel.SecondOrderConeT(3) for _ in coned],
                settings,
            )
            solver.set_termination_callback(lambda _: interrupted.is_set())
            found = solver.solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":
                raise
            return Answer()
    solution, duals = np.zeros(count), np.zeros(len(order))
    solution[is_kept], duals[order] = found.x, found.z[: len(order)]
    if str(found.status) not in USABLE or not found.r_prim < ROUGH or not np.isfinite([*solution, *duals]).all():
        return Answer()
    solution[square[is_priced]] = ((solution[root] ** 2 - tilt * solution[root] - rest) / slope)[is_priced]
    return Answer(solution, duals)
