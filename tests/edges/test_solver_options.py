"""Each solver takes a semidefinite and a linear program, and the user's options."""

import pickle

import pytest

import momentsdp as ms
from momentsdp.backends import registry
from momentsdp.backends.base import Limits
from momentsdp.cli.options import parse_solver_options
from tests.support.helpers import require_module, require_program

ITERATIONS = {
    "clarabel": "max_iter",
    "highs": "simplex_iteration_limit",
    "qics": "max_iter",
    "picos": "max_iterations",
    "picos:qics": "max_iter",
    "picos:smcp": "max_iterations",
    "csdp": "maxiter",
    "sdpa": "maxIteration",
    "dsdp": "maxit",
}
SOLVERS = [pytest.param(name, marks=pytest.mark.slow) if ":" in name else name for name in ITERATIONS]


def relaxed(solver, form="diagonal"):
    if ":" in solver:
        require_module(solver.partition(":")[2])
    elif solver in ("csdp", "sdpa", "dsdp"):
        require_program(solver)
    return ms.relax(ms.load("inventory-12"), form=form)


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_on_both_kinds_of_program_under_a_huge_limit(solver):
    for form in ["diagonal"] + ["reduced"] * (solver != "highs"):
        result = relaxed(solver, form).solve(solver, time_limit=3e6)
        assert (result.status, result.value) == ("optimal", pytest.approx(112, rel=1e-6))


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_option_reaches_the_solver(solver):
    sdp, name = relaxed(solver), ITERATIONS[solver]
    assert sdp.solve(solver, solver_options={name: 1}).status in ("failed", "inaccurate")
    assert sdp.solve(solver, solver_options={name: "150"}).status == "optimal"


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_unknown_name_or_a_bad_value_is_named(solver):
    sdp, name = relaxed(solver), ITERATIONS[solver]
    with pytest.raises(ms.OptionError, match=f"no option '{name}x'. Did you mean"):
        sdp.solve(solver, solver_options={name + "x": 5})
    for value in ("many", 2.5):
        with pytest.raises(ms.OptionError, match=f"cannot take '{value}' for '{name}'"):
            sdp.solve(solver, solver_options={name: value})


@pytest.mark.parametrize(
    ("solver", "setting"),
    [
        ("clarabel", "max_iter=-1"),
        ("clarabel", "direct_solve_method=guess"),
        ("clarabel", "verbose=perhaps"),
        ("clarabel", "default=1"),
        ("highs", "presolve=perhaps"),
        ("highs", "primal_feasibility_tolerance=-1"),
        ("highs", "threads=1e30"),
        ("picos", "solver=glpk"),
        ("picos", "lp_root_method=guess"),
        ("auto", "colour=red"),
        ("auto", "max_iter=nan"),
    ],
)
@pytest.mark.parametrize("name", ["solve", "bound", "batch"])
def test_the_command_line_refuses_them_too(name, solver, setting, command):
    arguments = name, "inventory-12", "--form", "diagonal", "--solver", solver, "--solver-option", setting
    command.refuses(*arguments, saying=setting.partition("=")[0])


@pytest.mark.parametrize(("setting", "solver"), [("max_iter=90", "clarabel"), ("presolve=true", "highs")])
def test_options_choose_the_solver_that_knows_them(setting, solver, command):
    assert command.json("bound", "inventory-12", "--form", "diagonal", "--solver-option", setting)["solver"] == solver
    assert command.json("solve", "inventory-12", "--solver-option", setting)["relaxation"]["solver"] == solver


def test_a_failure_under_options_is_not_blamed_on_the_second_solver():
    result = relaxed("auto").solve(solver_options={"max_iter": 1})
    assert result.status in ("optimal", "failed", "inaccurate")
    assert result.certified <= 112


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("clarabel", {"verbose": True}),
        ("highs", {"output_flag": True}),
        ("picos", {"verbosity": 1}),
        ("csdp", {"printlevel": 1}),
    ],
)
def test_a_solvers_log_goes_to_standard_error(solver, options, capfd):
    assert relaxed(solver).solve(solver, solver_options=options).status == "optimal"
    printed = capfd.readouterr()
    assert printed.out == ""
    assert solver.replace("picos", "cvxopt") in printed.err.lower()


def test_what_a_picos_solver_prints_unasked_spares_the_json(command, monkeypatch):
    from cvxopt import solvers

    solve = solvers.conelp
    monkeypatch.setattr(solvers, "conelp", lambda *given, **named: print("*** failed") or solve(*given, **named))
    assert command.json("bound", "inventory-12", "--solver", "picos")["status"] == "optimal"
    assert "*** failed" in command.err


def test_a_small_program_reaches_picos_without_a_new_process(monkeypatch):
    monkeypatch.setattr(registry, "run_isolated", lambda *_: pytest.fail("it started a process"))
    assert relaxed("picos", "reduced").solve("picos", time_limit=600).status == "optimal"


def test_options_reach_a_solver_in_its_own_process():
    limits = Limits(options={"max_iter": 1})
    assert (
        registry.solve_program(relaxed("clarabel")._program, "clarabel", limits, slow=True).message == "MaxIterations"
    )


def test_values_from_the_command_line_get_their_types():
    parsed = parse_solver_options(("a=1", "b = 1e-3", "c=False", "d=on", "e=x=y"))
    assert [(value, type(value)) for value in parsed.values()] == [
        (1, int),
        (1e-3, float),
        (False, bool),
        ("on", str),
        ("x=y", str),
    ]


@pytest.mark.parametrize("given", [["max_iter", 5], {3: 1}, {"max_iter": [5]}, {"max_iter": None}])
def test_options_of_the_wrong_shape(given):
    with pytest.raises(ms.OptionError, match=r"solver.option"):
        ms.solve(ms.load("inventory-12"), solver_options=given)


@pytest.mark.parametrize(
    ("name", "options"), [("inventory-12", {}), ("inventory-12", {"order": 1}), ("three-variables", {})]
)
def test_an_sdp_can_be_sent_to_another_process(name, options):
    sdp = ms.relax(ms.load(name), **options)
    assert pickle.loads(pickle.dumps(sdp)).solve().value == pytest.approx(sdp.solve().value)
