"""Our own files, damaged: each parser gives a result or a clear error, within a cap on time and memory."""

import json
import signal
from pathlib import Path

import pytest

import momentsdp as ms
from momentsdp.conic.rewrite import inequality_form
from momentsdp.examples import example_names, example_path
from momentsdp.formats.files import read_program
from momentsdp.formats.solutions import read_solution
from momentsdp.textio.journal import Journal
from tests.edges.mutations import ROUNDS, assert_read_or_refused, mutants
from tests.formats.test_dialects import EIGENVALUE, PLAIN
from tests.formats.test_files import CBF
from tests.support.helpers import ROOT

pytestmark = [
    pytest.mark.skipif(not hasattr(signal, "SIGPROF"), reason="the cap on time needs a POSIX timer"),
    pytest.mark.parametrize("rounds", ROUNDS),
]
REFERENCE, RELEASED = ROOT / "formats" / "reference", Path(__file__).parent / "released"
PROGRAMS = {
    "tiny.dat-s": (REFERENCE / "tiny.dat-s").read_text(),
    "remarks.dat-s": PLAIN.replace("2 -2\n", "2S 2L\n").replace("-1.5", "-1.5 * corner") + "*NOTE\n*1\nend\n",
    "cones.cbf": CBF,
    "matrix.cbf": EIGENVALUE,
}
EXPRESSIONS = [
    "s + p + p**2 - 3*d/2 + abs(s - 1.5e0)",
    "where(s < 2, (p == 1)*min(s, p, 3), max(0, s - d)) + cost[p]",
    "sqrt(1 + s**2) * exp(-t/4) + sin(pi*p/3) + log(2 + p)",
    "sum(w[i]*s**i for i in range(3)) + 2**3",
]
WORDS = ["t", "pi", "N", "sum", "prev", "floor", "range", "for", "if", "else", "lambda", "None", "__import__", "true"]


@pytest.mark.parametrize("name", PROGRAMS)
def test_sdp_files(name, rounds, folder):
    texts = mutants(PROGRAMS[name], 60 * rounds, ["INT", "CHANGE", "QR", "F", "INTEGER"])
    assert_read_or_refused(folder / name, texts, lambda path: ms.convert(path, "out.dat-s"))


@pytest.mark.parametrize("solver", ["csdp", "sdpa", "dsdp"])
def test_solution_files(solver, rounds, folder):
    program = inequality_form(read_program(REFERENCE / "tiny.dat-s")).program
    texts = mutants((REFERENCE / f"tiny.{solver}.sol").read_text(), 60 * rounds)
    assert_read_or_refused(folder / "a.sol", texts, lambda path: read_solution(path, program).mismatch(program))


def test_plan_files(rounds, folder):
    model = ms.load(RELEASED / "tank.toml")
    texts = mutants("t,level,inflow,valve\n0,0,0.99,1\n1,0.99,0,0\n2,0.891,,\n", 100 * rounds, ["NA"])
    assert_read_or_refused(
        folder / "a.csv", texts, lambda path: json.dumps(ms.check(model, path).to_dict(), allow_nan=False)
    )


def test_data_files(rounds, folder):
    (folder / "m.toml").write_text((RELEASED / "plant.toml").read_text())
    texts = mutants('Orders\nweek;demand;note\n1;2;"a;b"\n2;1,5;\n3;3;\n4;1;end\n', 100 * rounds)
    assert_read_or_refused(folder / "demand.csv", texts, lambda _: ms.load("m.toml"))


def test_journals(rounds, folder):
    def read(path):
        with Journal(path, "job"):
            pass

    assert_read_or_refused(folder / "a.jsonl", mutants((RELEASED / "journal.jsonl").read_text(), 60 * rounds), read)


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_expressions(expression, rounds, folder):
    def model(cost):
        return (
            f"horizon = 2\nstage_cost = {json.dumps(cost, ensure_ascii=False)}\n"
            "parameters = { d = [1, 2] }\ntables = { cost = [5, 6, 7], w = [1, 2, 3] }\n"
            'states.s = { initial = 0, min = 0, max = 9, next = "s + p" }\ncontrols.p.values = [0, 1, 2]\n'
        )

    texts = map(model, [expression, *mutants(expression, 50 * rounds, WORDS)])
    assert_read_or_refused(folder / "m.toml", texts, ms.load)


def test_model_files(rounds, folder):
    for data in example_path("inventory-12").parent.glob("*.csv"):
        (folder / data.name).write_bytes(data.read_bytes())
    examples = [example_path(name).read_text("utf-8") for name in example_names()]
    texts = (mutant for text in examples for mutant in mutants(text, 3 * rounds, WORDS))
    assert_read_or_refused(folder / "m.toml", texts, ms.load)
