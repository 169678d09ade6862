"""After a signal or the time limit, the answer so far is given, and no process or temporary file stays."""

import json
import os
import signal
import sys
import threading
import time

import jsonschema
import pytest

import momentsdp as ms
from momentsdp.backends import highs
from momentsdp.backends.base import Limits
from momentsdp.backends.children import run_child
from momentsdp.backends.registry import solve_program
from momentsdp.cli.watchdog import Watchdog
from tests.edges.processes import SWING, finished, started, wait_for, write_stock_model
from tests.support.helpers import ROOT, model_from

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
SIGNALS = [signal.SIGINT, signal.SIGTERM]
# Like a native call, this lets no handler run.
DEAF = """
import pathlib, time
import momentsdp as ms
from momentsdp.cli import watchdog
watchdog.PATIENCE = watchdog.Patience(to_unwind=0.1, to_end=30, after_limit=0.1)
def deaf(*_):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    pathlib.Path("stuck").touch()
    time.sleep(600)
"""
DEAF_ONCE_THERE_IS_A_PLAN = f"""{DEAF}
real = ms.solve
ms.solve = lambda *given, progress, **options: real(
    *given, **options, progress=lambda state: (progress(state), state.objective is not None and deaf())
)
"""


@pytest.fixture
def endless_csdp(folder):
    """A wrapper script, whose own child must end too."""
    (folder / "bin").mkdir()
    (folder / "bin" / "csdp").write_text("#!/bin/sh\nsleep 600\n")
    (folder / "bin" / "csdp").chmod(0o755)
    return {"PATH": f"bin{os.pathsep}{os.environ['PATH']}"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "number", "status"),
    [
        ("bound", signal.SIGTERM, 143),
        slow("bound", signal.SIGINT, 4),
        slow("bound", signal.SIGKILL, -9),
        slow("solve", signal.SIGTERM, 143),
        ("batch", signal.SIGINT, 4),
        slow("batch", signal.SIGTERM, 143),
        slow("batch", signal.SIGKILL, -9),
    ],
)
def test_an_outside_solver_ends_with_the_command(name, number, status, folder, endless_csdp):
    environment = {"PATH": f"{folder}/{endless_csdp['PATH']}"}
    with started(folder, name, "inventory-12", "--solver", "csdp", environment=environment) as running:
        running.wait_for_child("sleep 600")
        running.send(number)
        assert running.finish().status == status
    assert "Traceback" not in running.err


@pytest.mark.slow
def test_an_outside_solver_ends_with_a_script_that_handles_no_signal(folder, endless_csdp):
    script = "import momentsdp as ms; ms.relax(ms.load('inventory-12')).solve('csdp')"
    with started(folder, script=script, environment=endless_csdp) as running:
        running.wait_for_child("sleep 600")
        running.send(signal.SIGTERM)
        assert running.finish().status == -signal.SIGTERM


@pytest.mark.slow
@pytest.mark.parametrize("number", SIGNALS)
def test_a_solver_in_its_own_python_ends_with_the_command(number, folder):
    with started(folder, "bound", write_stock_model(folder, 360), "--solver", "picos", "--time-limit", 500) as running:
        running.wait_for_child("isolation")
        running.send(number)
        assert "Traceback" not in running.finish().err


@pytest.mark.parametrize("number", [signal.SIGINT, slow(signal.SIGTERM)])
def test_a_step_that_ignores_the_signal_still_gives_the_best_plan(number, folder):
    arguments = "solve", "fishing-60", "--json", "-o", "plan.csv"
    with started(folder, *arguments, prelude=DEAF_ONCE_THERE_IS_A_PLAN) as running:
        running.wait_for_file("stuck")
        running.send(number)
        result = json.loads(running.finish().out)
    assert running.status == (0 if number == signal.SIGINT else 143)
    assert "Interrupted" in result["message"]
    assert ms.check(ms.load("fishing-60"), "plan.csv").to_dict()["objective"] == pytest.approx(result["objective"])


@pytest.mark.parametrize(("name", "status"), [("solve", "unknown"), ("bound", "failed")])
def test_a_step_that_ignores_the_time_limit(name, status, folder):
    prelude = f"{DEAF}\nfrom momentsdp.cli import options\noptions.load_model = deaf"
    ended = finished(folder, name, "inventory-12", "--json", "--time-limit", 0.1, prelude=prelude)
    result = json.loads(ended.out)
    assert (ended.status, result["status"], result["message"]) == (4, status, "The time limit was reached.")
    jsonschema.validate(result, json.loads((ROOT / "formats" / "schemas" / f"{name}.schema.json").read_text()))


@pytest.mark.parametrize("step", ["deaf", slow("lambda *_: (pathlib.Path('stuck').touch(), time.sleep(600))")])
def test_an_export_that_is_stopped_leaves_the_older_file(step, folder):
    (folder / "a.dat-s").write_text("older")
    prelude = f"{DEAF}\nfrom momentsdp.formats import lines\nlines.write_row = {step}"
    with started(folder, "export", "inventory-12", "-o", "a.dat-s", prelude=prelude) as running:
        running.wait_for_file("stuck")
        running.send(signal.SIGTERM)
        assert (running.finish().status, running.err.strip()) == (143, "Error: interrupted")
    assert {path.name for path in folder.iterdir()} == {"a.dat-s", "scratch", "stuck"}
    assert (folder / "a.dat-s").read_text() == "older"


def test_an_interrupt_that_a_library_turns_into_its_own_error(folder):
    prelude = f"""{DEAF}
from momentsdp.cli import options
def garble(*_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise SystemError("returned a result with an exception set")
options.load_model = garble
"""
    ended = finished(folder, "solve", "inventory-12", "--json", prelude=prelude)
    assert (ended.status, json.loads(ended.out)["message"], ended.err) == (4, "Interrupted.", "")


def test_ctrl_c_is_not_lost_inside_casadi():
    """CasADi calls back into Python to convert its arguments, and drops whatever is raised there."""

    def interrupt_in_a_conversion(frame, event, _):
        if event == "call" and frame.f_code.co_name == "DM_from_array" and frame.f_back.f_code.co_name == "__add__":
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    def require_no_further_step(state):
        assert sys.getprofile() is not None, "the solve went on"

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(interrupt_in_a_conversion)
    try:
        result = ms.solve(model_from(SWING), time_limit=30, progress=require_no_further_step)
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, before)
    assert "Interrupted" in result.message


def test_ctrl_c_stops_highs_between_two_iterations(monkeypatch):
    program = ms.relax(ms.inventory([stage % 4 for stage in range(3000)], range(6)), form="diagonal")._program
    statuses, simplex = [], highs._simplex

    def interrupted(*arguments):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert arguments[-1].wait(30)
        statuses.append(simplex(*arguments).status)

    monkeypatch.setattr(highs, "_simplex", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve_program(program, "highs", Limits())
    finally:
        signal.signal(signal.SIGINT, before)
    assert wait_for(lambda: statuses, "HiGHS") == ["kInterrupt"]


@pytest.mark.parametrize("solver", ["clarabel", "highs"])
def test_a_solvers_set_up_counts_against_its_limit(solver):
    program = ms.relax(ms.inventory([stage % 4 for stage in range(500)], range(6)), form="diagonal")._program
    answer = solve_program(program, solver, Limits(seconds=1e-4))
    assert (answer.claim, answer.message) == ("failed", "stopped at the time limit")


def test_a_child_is_stopped_at_its_limit_and_any_limit_fits(folder):
    assert run_child(["sleep", "600"], folder, 0.05).status is None
    assert run_child(["sh", "-c", "echo last words; exit 7"], folder, 1e300).last_words == "last words"


def test_starting_and_loading_count_against_the_limit():
    watchdog = Watchdog()
    time.sleep(0.05)
    assert watchdog.time_left(100) <= 99.95
    assert [watchdog.time_left(limit) for limit in (None, 0, 0.01)] == [None, 0, 0.01]
