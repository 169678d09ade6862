"""Run a solver in a child process, which a time limit or Ctrl-C can end in the middle of a factorisation."""

import math
import os
import pickle
import subprocess
import sys
from dataclasses import replace

from momentsdp.backends.base import Limits, Solver
from momentsdp.conic.program import ConicProgram
from momentsdp.conic.solution import ConicSolution

# The solver is asked to stop at this share of the time, so that it can hand over its last iterate.
SOFT_LIMIT = 0.85


def run_isolated(solver: Solver, program: ConicProgram, limits: Limits) -> ConicSolution:
    job = pickle.dumps((solver, program, replace(limits, seconds=SOFT_LIMIT * limits.seconds)))
    timeout = limits.seconds if math.isfinite(limits.seconds) else None
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        command = [sys.executable, "-P", "-m", __name__]
        ended = subprocess.run(command, input=job, capture_output=True, timeout=timeout, env=environment)
    except subprocess.TimeoutExpired:
        return ConicSolution("failed", None, None, solver.name, "stopped at the time limit")
    if ended.returncode != 0:
        return ConicSolution("failed", None, None, solver.name, f"it ended with status {ended.returncode}")
    return pickle.loads(ended.stdout)


def _serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a solver's log must not mix with the answer
    solver, program, limits = pickle.load(sys.stdin.buffer)
    with answers:
        pickle.dump(solver.run(program, limits), answers)


if __name__ == "__main__":
    _serve()
