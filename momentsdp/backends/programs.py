"""The CSDP, SDPA and DSDP programs, run in a temporary folder. Their own verdicts are not used."""

import math
import shutil
import subprocess
import tempfile
import time
from abc import abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np

from momentsdp.backends.base import Limits, Solver
from momentsdp.conic.accuracy import measure
from momentsdp.conic.program import ConicProgram
from momentsdp.conic.rewrite import inequality_form
from momentsdp.conic.solution import ConicSolution
from momentsdp.errors import FormatError
from momentsdp.formats.files import write_program
from momentsdp.formats.solutions import read_solution
from momentsdp.resources import memory_budget

# DSDP cuts long paths, so the names are short and relative.
PROBLEM, SOLUTION = "p.dat-s", "p.sol"
GOOD_ENOUGH = 2e-7


class ExternalProgram(Solver):
    executable: str
    package: str
    attempts = 2

    def __init__(self) -> None:
        self.how_to_install = f"apt install {self.package} (Debian, Ubuntu), or put {self.executable} on the PATH"

    def installed(self) -> bool:
        return shutil.which(self.executable) is not None

    @abstractmethod
    def arguments(self, folder: Path, program: ConicProgram, limits: Limits, attempt: int) -> list[str]:
        """The command line after the executable; any parameter file goes into the folder."""

    def run(self, program: ConicProgram, limits: Limits) -> ConicSolution:
        deadline = time.monotonic() + limits.seconds
        rewrite = inequality_form(program)
        given = rewrite.program
        best, least_error = ConicSolution("failed", None, None, self.name), math.inf
        with tempfile.TemporaryDirectory(prefix="momentsdp-") as name:
            folder = Path(name)
            write_program(folder / PROBLEM, given)
            for attempt in range(self.attempts):
                solution = self._attempt(folder, given, replace(limits, seconds=deadline - time.monotonic()), attempt)
                if solution.x is None or solution.dual is None:
                    best = best if math.isfinite(least_error) else solution
                    continue
                accuracy = measure(given, solution.x, solution.dual)
                error = max(accuracy.infeasibility, accuracy.error / max(abs(accuracy.value), 0.1))
                if solution.claim != "solved":
                    error = 1e-3  # a ray yields only to a fair solution
                if error < least_error:
                    best, least_error = solution, error
                if error <= GOOD_ENOUGH:
                    break
        return rewrite.undo(replace(best, solver=self.name))

    def _attempt(self, folder: Path, program: ConicProgram, limits: Limits, attempt: int) -> ConicSolution:
        (folder / SOLUTION).unlink(missing_ok=True)
        command = [self.executable, *self.arguments(folder, program, limits, attempt)]
        timeout = max(limits.seconds, 0) if math.isfinite(limits.seconds) else None
        try:
            ended = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout)
        except subprocess.TimeoutExpired:
            return ConicSolution("failed", None, None, self.name, "stopped at the time limit")
        except OSError as error:
            return ConicSolution("failed", None, None, self.name, f"it could not be started: {error.strerror}")
        try:
            return read_solution(folder / SOLUTION, program).interpret(program)
        except FormatError:
            last_words = (ended.stdout + ended.stderr).decode(errors="replace").strip()[-200:]
            message = f"exit status {ended.returncode}, and no readable solution: {' '.join(last_words.split())}"
            return ConicSolution("failed", None, None, self.name, message)


class Csdp(ExternalProgram):
    name = executable = "csdp"
    package = "coinor-csdp"

    def refusal(self, program: ConicProgram) -> str | None:
        needed = 8 * max(program.variables - program.equalities, 0) ** 2
        if needed > memory_budget():
            return f"its dense Schur matrix would need {needed / 2**30:,.0f} GiB; use --solver clarabel"
        return None

    def arguments(self, folder: Path, program: ConicProgram, limits: Limits, attempt: int) -> list[str]:
        settings = {"maxiter": limits.iterations, "objtol": 1e-9, "perturbobj": attempt}
        (folder / "param.csdp").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        return [PROBLEM, SOLUTION]


class Sdpa(ExternalProgram):
    name = executable = package = "sdpa"
    attempts = 3

    def arguments(self, folder: Path, program: ConicProgram, limits: Limits, attempt: int) -> list[str]:
        # A start or an objective limit below the solution's size ends in a false claim of infeasibility.
        start = max(np.abs(program.offset).max(), np.abs(program.cost).max(), 1.0) * (1e2, 1e4, 1e7)[attempt]
        steps = (0.1, 0.2, 0.9) if attempt == 0 else (0.1, 0.3, 0.8)
        values = [limits.iterations, 1e-9, start, 2.0, -1e30, 1e30, *steps, 1e-9, *["%+.17e"] * 4]
        # SDPA skips the rest of each line, and takes the next line for it if there is none.
        (folder / "param.sdpa").write_text("".join(f"{value} ;\n" for value in values))
        return ["-ds", PROBLEM, "-o", SOLUTION, "-p", "param.sdpa", "-numThreads", "1"]


class Dsdp(ExternalProgram):
    name = package = "dsdp"
    executable = "dsdp5"
    attempts = 3

    def arguments(self, folder: Path, program: ConicProgram, limits: Limits, attempt: int) -> list[str]:
        # DSDP caps every variable, and "converges" to a wrong value if the cap binds.
        cap = max(1e7, 1e3 * np.abs(program.offset).max()) * (1, 1, 1e4)[attempt]
        tuning = ["-rho", "2", "-reuse", "0", "-drho", "0"] if attempt == 1 else []
        options = ["-gaptol", "1e-9", "-boundy", repr(float(cap)), "-maxit", str(limits.iterations), *tuning]
        return [PROBLEM, "-save", SOLUTION, *options]
