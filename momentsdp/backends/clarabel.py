"""Clarabel: a sparse interior-point solver whose work is linear in the length of a chain."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from momentsdp.backends.base import Limits, Solver
from momentsdp.conic.program import ConicProgram
from momentsdp.conic.solution import Claim, ConicSolution

CLAIMS: dict[str, Claim] = {
    "Solved": "solved",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Clarabel swallows an exception raised in its callback, so Ctrl-C is noted and raised afterwards."""
    pressed = threading.Event()
    in_charge = threading.current_thread() is threading.main_thread()
    in_charge = in_charge and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if in_charge:
        signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield pressed
    finally:
        if in_charge:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that Clarabel calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _blas_threads(program: ConicProgram) -> AbstractContextManager[Any]:
    """On thousands of small blocks, waking BLAS threads costs more than they save."""
    return _thread_pools().limit(limits=1, user_api="blas") if len(program.blocks) else nullcontext()


class Clarabel(Solver):
    name = "clarabel"

    def run(self, program: ConicProgram, limits: Limits) -> ConicSolution:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_iter = limits.iterations
        settings.time_limit = limits.seconds
        settings.tol_gap_abs = limits.tolerance / 10
        settings.tol_gap_rel = settings.tol_feas = limits.tolerance
        # On moment programs, these two gain up to four digits over the defaults.
        settings.dynamic_regularization_enable = False
        settings.static_regularization_constant = 1e-7
        settings.max_threads = 1
        settings.chordal_decomposition_enable = False  # moment blocks are dense
        cones = [clarabel.ZeroConeT(program.equalities), clarabel.NonnegativeConeT(program.inequalities)]
        cones += map(clarabel.PSDTriangleConeT, program.blocks.tolist())
        scale = np.sqrt(program.pairing)
        matrix = sparse.csc_matrix(sparse.diags_array(-scale) @ program.matrix)
        quadratic = sparse.csc_matrix((program.variables, program.variables))
        with _deferred_interrupt() as interrupted, _blas_threads(program):
            try:
                solver = clarabel.DefaultSolver(
                    quadratic, program.cost, matrix, scale * program.offset, cones, settings
                )
                solver.set_termination_callback(lambda _: interrupted.is_set())
                answer = solver.solve()
            except BaseException as error:  # a Rust panic does not derive from Exception
                if type(error).__name__ != "PanicException":
                    raise
                return ConicSolution("failed", None, None, self.name, str(error))
        status = str(answer.status)
        return ConicSolution(
            CLAIMS.get(status, "failed"), np.array(answer.x), np.array(answer.z) / scale, self.name, status
        )
