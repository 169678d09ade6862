"""The benchmark's verdicts must be able to fail. `python -m benchmarks --quick` runs the suites themselves."""

import math

import pytest

import momentsdp as ms
from benchmarks.collection import CONTROL, entries, seconds_to_near, seconds_to_proof
from benchmarks.harness import Harness
from benchmarks.race_report import compact_tables
from benchmarks.solving import history_of, targets
from benchmarks.targets import wrong_answers
from momentsdp.api.check import read_decisions
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from momentsdp.problem.problem import Problem
from tests.support.helpers import require_module

LOG = """sweep          0.10 s, at    0.10 s   plan none              bound 130
buckets        0.40 s, at    0.50 s   plan 90                bound 130
buckets        1.00 s, at    1.50 s   plan 99.9              bound 101
cells          2.00 s, at    3.50 s   plan 100               bound 100.001
"""


def record(**changes):
    """A maximum of 100, found and proved."""
    facts = {"suite": "proofs", "case": "model", "tool": "momentsdp", "group": "control", "known": 100, "size": 100}
    facts |= {"sign": -1, "is_optimum": True, "time_limit": 60, "asked_gap": 1e-4, "wall": 4, "peak_mb": 80}
    found = {"status": "optimal", "objective": 100, "replayed": 100, "bound": 100.001, "proof": "cells"}
    return facts | found | {"violations": [], "history": history_of(LOG), "seconds": {"total": 3.6}} | changes


def test_a_true_answer_passes_with_its_times():
    assert not list(wrong_answers([record()]))
    assert (seconds_to_near(record()), seconds_to_proof(record())) == (1.5, 3.6)


@pytest.mark.parametrize(
    "changes",
    [
        {"bound": 99.99},
        {"history": [[0.1, None, 99.0]]},
        {"status": "infeasible", "objective": None, "bound": None},
        {"violations": [{"what": "x <= 1"}]},
        {"replayed": 99.9},
        {"objective": 101, "replayed": 101, "bound": 101},
        {"bound": 102},
        {"status": "crashed", "message": "Traceback"},
    ],
)
def test_a_false_answer_fails(changes):
    assert list(wrong_answers([record(**changes)]))


def test_a_peer_gets_no_credit_for_a_refused_plan_or_a_false_bound():
    refused, cut_off = (record(suite="peers", tool="SCIP", **one) for one in ({"violations": [{}]}, {"bound": 99}))
    assert not list(wrong_answers([refused, cut_off]))
    assert seconds_to_near(refused) == seconds_to_proof(refused) == seconds_to_proof(cut_off) == math.inf


def test_a_later_record_replaces_an_earlier_one(tmp_path):
    journal = tmp_path / "records.jsonl"
    Harness(1, journal).keep("proofs", "model", "momentsdp", record(status="feasible"), 100)
    with journal.open("a") as stream:
        stream.write('\n{"suite": "cut sh')
    Harness(1, journal).keep("proofs", "model", "momentsdp", record(proof="milp"), 100)
    rebuilt = Harness(1, journal)
    rebuilt.read(journal)
    proved = next(targets(rebuilt))
    assert (proved.target, proved.measured, proved.met) == ("22 of 25", "1 of 1: 0 ours (none), 1 `milp`", False)


def scip_held_to(name, plan=None):
    """By default, to the best known plan."""
    require_module("pyscipopt")
    from benchmarks.peers.scip import ScipSheet

    path, sheet = entries(*CONTROL)[name].path, ScipSheet()
    problem = Problem(statement_of(source_of(ms.load(path))))
    sheet.model.setObjective(sheet.write(problem))
    plan = plan or read_decisions(problem, path.with_suffix(".plan.csv"))[0][0].tolist()
    for value, planned in zip(sheet.values[problem.names[-1]], plan, strict=False):
        sheet.require(value - planned, equality=True)
    sheet.model.setParam("limits/gap", 1e-3)
    sheet.model.optimize()
    return sheet.model


@pytest.mark.parametrize("name", ["unstable-cubic", "egerstedt"])
def test_scip_is_given_the_same_costs(name):
    assert scip_held_to(name).getPrimalbound() == pytest.approx(entries(*CONTROL)[name].best, rel=1e-3)


def test_scip_is_given_the_dwell_times():
    assert scip_held_to("unstable-cubic", [1, 1, 0]).getStatus() == "infeasible"


def test_the_report_says_where_a_peer_beats_us():
    ours = record(suite="sparse", case="opf-3", group="sparse", proof="milp")
    quick = ours | {"suite": "peers", "tool": "SCIP", "proof": None, "history": [], "seconds": {"total": 1.0}}
    refused = quick | {"tool": "Bonmin", "violations": [{}], "seconds": {"total": 0.1}}
    report = "".join(compact_tables([ours, quick, refused]))
    assert "| `opf-3` | 1.5 / 3.6 (`milp`) | 1 / 1 | refused |" in report
    assert report.endswith("| --- |\n| `opf-3` | to a proof, s | 3.6 | SCIP | 1 |\n")
