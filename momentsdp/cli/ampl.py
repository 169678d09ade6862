"""AMPL's solver protocol, which Pyomo and JuMP speak too: read STUB.nl, and write STUB.sol.

D. M. Gay, "Hooking Your Solver to AMPL", describes it.
"""

import os
import shlex
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import momentsdp as ms
from momentsdp.cli import terminal
from momentsdp.cli.answers import Destination, answer_solve
from momentsdp.cli.options import plain_value
from momentsdp.cli.watchdog import Watchdog
from momentsdp.errors import OptionError, quote, suggestion
from momentsdp.options import Options
from momentsdp.reports.tables import number
from momentsdp.textio.atomic import replacing, require_writable
from momentsdp.textio.text import printable, read_bytes

VARIABLE = "momentsdp_options"
OPTIONS = (
    "time_limit",
    "gap",
    "threads",
    "methods",
    "without",
    "relaxation",
    "order",
    "form",
    "solver",
    "sparsity",
    "finite",
)
# AMPL's solve_result_num. From 400 a limit ended the run: with a plan below 450, and without one from 470.
RESULT_CODES = {"optimal": 0, "infeasible": 200, "unbounded": 300, "feasible": 400, "unknown": 470}
# When the header's second option is this, a tolerance follows the options.
WITH_TOLERANCE = 3


def serve_ampl(arguments: list[str], watchdog: Watchdog) -> int:
    """The exit status is 0 whenever STUB.sol was written, since callers take any other for a crash."""
    words = [one for one in arguments if one not in ("-AMPL", "-s", "-e")]
    if not words:
        raise OptionError("-AMPL needs the name of a .nl file before it")
    stub = words[0].removesuffix(".nl")
    model, answer, given = Path(stub + ".nl"), Path(stub + ".sol"), _options(words[1:])
    options, (first, sizes, *_) = Options(**given), [*read_bytes(model).split(b"\n", 2), b""]
    names: list[str] = []

    def prepare() -> Any:
        loaded = ms.load(model)
        require_writable(answer)
        names.extend(loaded._source.variables)
        return partial(ms.solve, loaded, **given)

    def write(record: dict[str, Any]) -> int:
        figures = "".join(f"; {key} {number(record[key])}" for key in ("objective", "bound") if record[key] is not None)
        message = [
            f"momentsdp {ms.__version__}: {record['status']}{figures}",
            *filter(None, [printable(record["message"])]),
        ]
        values = [repr(record["plan"][name][0]) for name in names] if record["plan"] else []
        variables, constraints = sizes.decode("ascii", "replace").split()[:2]
        echoed, tolerance = _echoed(first)
        lines = [*message, "", "Options", *echoed, constraints, "0", variables, str(len(values)), *tolerance, *values]
        with replacing(answer) as stream:
            stream.write(
                "\n".join([*lines, f"objno 0 {RESULT_CODES[record['status']]}", ""]).encode("ascii", "replace")
            )
        with suppress(terminal.OutputClosed):
            terminal.echo("\n".join(message))
        return 0

    return answer_solve(prepare, options, Destination(as_json=False, receiver=write), watchdog)


def _options(arguments: list[str]) -> dict[str, Any]:
    """As `name=value` or `name value`. Those of the command line come after those of the environment."""
    try:
        phrases = [*shlex.split(os.environ.get(VARIABLE, "")), *arguments]
    except ValueError as error:
        raise OptionError(f"{VARIABLE}: {error}") from None
    words = [word.strip("\"' ") for phrase in phrases for word in phrase.split("=", 1) if word]
    given = {}
    for at in range(0, len(words), 2):
        if (name := words[at].lower()) not in (*OPTIONS, "wantsol"):
            known = suggestion(name, OPTIONS) or f" The options are {', '.join(OPTIONS)}."
            raise OptionError(f"unknown option {quote(words[at])}.{known}")
        if at + 1 == len(words):
            raise OptionError(f"{name}: expected a value, as in time_limit=20")
        given[name] = plain_value(words[at + 1])
    given.pop("wantsol", None)
    return given


def _echoed(header: bytes) -> tuple[list[str], list[str]]:
    """The options on the first line of the .nl file go back to the caller, after their count; and its tolerance."""
    count, *fields = header[1:].partition(b"#")[0].decode("ascii", "replace").split() or ["0"]
    if not count.isdecimal() or not 2 < int(count) <= len(fields):
        return ["3", "1", "1", "0"], []
    tolerance = fields[int(count) :][:1] if fields[1] == str(WITH_TOLERANCE) else []
    return [str(int(count) + 2 * len(tolerance)), *fields[: int(count)]], tolerance
