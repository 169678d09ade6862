import csv
import logging
import subprocess
import sys

import pytest

import momentsdp as ms
from momentsdp.cli.options import parse_settings
from tests.support.helpers import example_document, model_from


def test_solve_prints_the_plan_and_its_cost(command):
    rows = [line.split() for line in command("solve", "inventory-12").out.splitlines()]
    assert ["objective", "112"] in rows
    assert rows[-14:-12] == [["t", "s", "p"], ["0", "0", "1"]]
    assert (command.status, command.err) == (0, "")


def test_bound_prints_its_value(command):
    assert ["value", "124"] in [
        line.split() for line in command("bound", "inventory-batches", "--form", "diagonal").out.splitlines()
    ]


def test_the_plan_as_csv(command, folder):
    plan = command.json("solve", "knight-five-moves", "--output", "plan.csv")["plan"]
    rows = list(csv.DictReader((folder / "plan.csv").read_text().splitlines()))
    assert {name: [int(row[name]) for row in rows if row[name]] for name in plan} == plan
    assert [row["t"] for row in rows] == list("012345")


def test_examples_are_listed_and_printed(command, folder):
    assert "fishing-60" in command("example").out
    (folder / "mine.toml").write_text(command("example", "inventory-12").out)
    assert command.json("solve", "mine.toml")["objective"] == 112


def test_solvers_are_listed_with_how_to_get_them(command, monkeypatch):
    monkeypatch.setenv("PATH", "")
    installed = {one["name"]: one["installed"] for one in command.json("solvers")["solvers"]}
    assert (installed["clarabel"], installed["picos:cvxopt"], installed["csdp"]) == (True, True, False)
    assert "apt install coinor-csdp" in command("solvers").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve inventory12", "Did you mean 'inventory-12'"),
        ("solve .", "cannot read"),
        ("example nope", "no bundled example"),
        ("solve inventory-12 --solver clarabell", "Did you mean 'clarabel'"),
        ("solve inventory-12 --gap -1", "gap"),
        ("solve inventory-12 --time-limit nan", "time_limit"),
        ("solve inventory-12 --max-plans 0", "max_plans"),
        ("solve inventory-12 --form round", "--form"),
        ("solve inventory-12 --set d", "NAME=VALUE"),
        ("solve inventory-12 --set d=[1,2", "do not match"),
        ("solve inventory-12 --set d=" + "[" * 2000 + "]" * 2000, "nested deeper"),
        ("solve inventory-12 --threads 0", "threads"),
        ("solve inventory-12 --solver-option verbose", "--solver-option: expected NAME=VALUE"),
        ("solve inventory-12 --start none.csv", "none.csv"),
        ("check inventory-12 none.csv", "none.csv"),
        ("explain inventory-12 --sparsity some", "--sparsity"),
        ("solve inventory-12 --plot plan.docx", ".png"),
        ("solve inventory-12 --output no/plan.csv", "no folder"),
        ("bound inventory-12 --order 0", "order"),
        ("bound inventory-12 --solver highs", "--form diagonal"),
        ("solve fishing-60 --relaxation marginal", "prey"),
        ("export inventory-12 -o a.lp", ".dat-s"),
        ("export inventory-12", "--output"),
        ("recover a.dat-s a.sol", "a.dat-s"),
    ],
    ids=lambda text: text[:50],
)
def test_bad_usage(arguments, words, command, folder):
    command.refuses(*arguments.split(), saying=words)


def test_control_codes_never_reach_the_terminal(command, folder):
    model_from(example_document("inventory-12") | {"name": "[red]a\x1b[2Jb[/red]"}).save("m.toml")
    assert "[red]a [2Jb[/red]" in command("explain", "m.toml").out
    (folder / "m.toml").write_text('horizon = 1\n"\\u001b[2J" = 1\n')
    assert "\x1b" not in command("solve", "m.toml").err


def test_help_loads_no_heavy_library():
    code = "import sys; from momentsdp.cli.main import run; run(['--help']); print(*sys.modules)"
    words = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "recover" in words
    assert not {"numpy", "sympy", "scipy", "matplotlib", "rich"} & set(words)


def test_the_public_names_exist():
    assert all(hasattr(ms, name) for name in ms.__all__)
    assert all(issubclass(getattr(ms, name), ms.MomentSDPError) for name in ms.__all__ if name.endswith("Error"))


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("a = 1/3", "1/3"),
        ("a=1, 2,3", ["1", "2", "3"]),
        ("a=[4]", ["4"]),
        ("a=max(1, min(2, 3)), 4", ["max(1, min(2, 3))", "4"]),
        ("A=[[1,2], [3,(4)]]", [["1", "2"], ["3", "(4)"]]),
        ("A=[1,2],[3,4]", [["1", "2"], ["3", "4"]]),
        ("A[0,1]=[1,2][0]", "[1,2][0]"),
    ],
)
def test_values_that_are_set(setting, value):
    assert parse_settings((setting,)) == {setting.partition("=")[0].strip(): value}


def test_vectors_and_matrices_are_set(command, folder):
    (folder / "m.toml").write_text(
        'horizon = 1\nstage_cost = "p"\nterminal_cost = "x[0] + 10*x[1]"\ntables.A = [[1, 0], [0, 1]]\n'
        'controls.p.values = [0, 1]\nstates.x = { size = 2, initial = [1, 1], next = "A @ x" }\n'
    )
    assert command.json("solve", "m.toml")["objective"] == 11
    assert command.json("solve", "m.toml", "--set", "A=[[1,2],[3,4]]", "--set", "x[0]=5")["objective"] == 7 + 190


def test_a_written_plan_is_checked_and_started_from(command, folder):
    command("solve", "inventory-12", "-o", "plan.csv")
    checked = command.json("check", "inventory-12", "plan.csv")
    assert (checked["status"], checked["objective"], checked["violations"]) == ("feasible", 112, [])
    assert command.json("solve", "inventory-12", "--start", "plan.csv", "--threads", 1)["objective"] == 112
    broken = command.json("check", "inventory-12", "plan.csv", "--set", "d=3", status=3)
    assert {"what", "stage", "amount"} <= broken["violations"][0].keys()
    assert command("check", "inventory-12", "plan.csv", "--set", "d=3").status == 3
    assert broken["violations"][0]["what"] in command.out
    command.refuses("check", "inventory-12", "plan.csv", "--tolerance", -1, saying="tolerance")


def test_verbose_reports_steps_on_standard_error_and_leaves_logging_as_it_was(command):
    logger = logging.getLogger("momentsdp")
    before = logger.level, list(logger.handlers)
    assert command.json("solve", "inventory-12", "--verbose")["objective"] == 112
    assert "112" in command.err
    assert (logger.level, logger.handlers) == before
