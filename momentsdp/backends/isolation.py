"""Run a solver in a child process, which a time limit or Ctrl-C can end in the middle of a factorisation."""

import os
import pickle
import sys
import time
from dataclasses import replace
from pathlib import Path

from momentsdp.backends.base import Limits, Solver
from momentsdp.backends.children import run_child
from momentsdp.conic.program import ConicProgram
from momentsdp.conic.solution import ConicSolution
from momentsdp.errors import MomentSDPError
from momentsdp.textio.scratch import scratch_folder

# The solver is asked to stop at this share of the time, so that it can hand over its last iterate.
SOFT_LIMIT = 0.85
JOB, ANSWER = "job.pickle", "answer.pickle"


def run_isolated(solver: Solver, program: ConicProgram, limits: Limits) -> ConicSolution:
    began = time.time()  # the one clock that two processes are sure to share
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        with scratch_folder() as folder:
            with (folder / JOB).open("wb") as stream:
                pickle.dump((solver, program, limits, began + SOFT_LIMIT * limits.seconds), stream)
            command = [sys.executable, "-P", "-m", __name__]
            ended = run_child(command, folder, began + limits.seconds - time.time(), environment)
            if limits.options:  # they may have asked for a log
                print(ended.log, end="", file=sys.stderr)
            if ended.status is None:
                return solver.out_of_time()
            if ended.status != 0:
                return solver.failure(f"it ended with status {ended.status}: {ended.last_words}".rstrip(": "))
            answer = pickle.loads((folder / ANSWER).read_bytes())
    except OSError as error:
        return solver.failure(f"it could not be started: {error.strerror or error}")
    if isinstance(answer, MomentSDPError):
        raise answer
    return answer


def _serve() -> None:
    solver, program, limits, deadline = pickle.loads(Path(JOB).read_bytes())
    try:
        answer = solver.run(program, replace(limits, seconds=max(deadline - time.time(), 0)))
    except MomentSDPError as error:
        answer = error
    Path(ANSWER).write_bytes(pickle.dumps(answer))


if __name__ == "__main__":
    _serve()
