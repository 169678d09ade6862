import json
import os
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pytest

import momentsdp as ms
from momentsdp.api import batch as module
from tests.edges.processes import finished, started, wait_for
from tests.support.helpers import model_from, require_module


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_failed_job_stops_nothing_and_a_rerun_skips_the_finished(command, folder):
    arguments = ["batch", "inventory-12", "later.toml", "infeasible", "-o", "out.jsonl", "--workers", "2"]
    assert command(*arguments).status == 4
    assert sorted(record["status"] for record in lines(folder / "out.jsonl")) == ["error", "infeasible", "optimal"]
    ms.load("inventory-24").save("later.toml")
    with (folder / "out.jsonl").open("a") as stream:
        stream.write('{"job": "cut off in the mid')
    assert [record["objective"] for record in command.json(*arguments)["results"]] == [112, 363, None]
    assert [record["model"] for record in lines(folder / "out.jsonl")[3:]] == ["later.toml"]


def test_rows_from_a_spreadsheet_stream_to_standard_output(command, folder):
    (folder / "rows.csv").write_text(" S ;D\n0;1\n0,5;2\n-1;2\n")
    records = sorted(
        map(json.loads, command("batch", "inventory-12", "--rows", "rows.csv").out.splitlines()),
        key=lambda one: one["row"],
    )
    model = ms.load("inventory-12")
    expected = [ms.solve(model.with_values(s=s, d=d)).objective for s, d in ((0, 1), (0.5, 2))]
    assert [record.get("objective") for record in records] == [*expected, None]
    assert "outside the domain" in records[2]["message"]
    (folder / "rows.csv").write_text("s,dd\n0,1\n")
    command.refuses("batch", "inventory-12", "--rows", "rows.csv", saying="Did you mean 'd'")


def test_any_executor_and_changed_inputs_are_solved_again(folder):
    model, seen = ms.load("inventory-12"), []
    with ThreadPoolExecutor(2) as pool:
        for changed, options in ((model, {}), (model, {}), (model, {"all_plans": True}), (model.with_values(d=1), {})):
            ms.batch(changed, [{"s": 0}], output="out.jsonl", executor=pool, on_result=seen.append, **options)
    assert [record["objective"] for record in seen] == [112, 112, 24]


def test_a_file_that_holds_something_else_is_left_alone(folder):
    (folder / "notes.txt").write_text("my notes")
    with pytest.raises(ms.FormatError, match="not a results file"):
        ms.batch("inventory-12", output="notes.txt")
    assert (folder / "notes.txt").read_text() == "my notes"


def test_a_worker_that_dies_fails_only_its_own_job(monkeypatch):
    def die_or_answer(job, settings):
        return os._exit(1) if job.heading["row"] == 2 else {**job.heading, "status": "optimal"}

    monkeypatch.setattr(module, "_run", die_or_answer)
    records = ms.batch("inventory-12", [{"s": stock} for stock in range(4)], workers=2)
    assert [record["status"] for record in records] == ["optimal", "error", "optimal", "optimal"]


def test_on_a_dask_cluster(command):
    require_module("distributed")
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        results = command.json("batch", "inventory-12", "inventory-24", "--scheduler", cluster.scheduler_address)[
            "results"
        ]
    assert [record["objective"] for record in results] == [112, 363]


def test_a_job_without_an_answer_is_tried_again(folder):
    seen = []
    with ThreadPoolExecutor(1) as pool:
        for _ in range(2):
            ms.batch("fishing-120", output="r.jsonl", time_limit=0, executor=pool, on_result=seen.append)
    assert [record["status"] for record in seen] == ["unknown", "unknown"]


def test_options_that_change_the_answer_make_another_job_and_threads_do_not(folder):
    first, second = {"max_iter": 90, "tol_feas": 1e-8}, {"tol_feas": 1e-8, "max_iter": 90}
    settings = [
        {},
        {"threads": 1},
        {"solver_options": {}},
        {"sparsity": "none"},
        *({"solver_options": one} for one in (first, second)),
    ]
    with ThreadPoolExecutor(1) as pool:
        keys = [ms.batch("inventory-12", output="r.jsonl", executor=pool, **options)[0]["job"] for options in settings]
    assert [keys.index(key) for key in keys] == [0, 0, 0, 3, 4, 4]
    assert [record["objective"] for record in lines(folder / "r.jsonl")] == [112] * 3


@pytest.mark.parametrize("counted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_count_of_ties_with_thousands_of_digits(counted, folder, monkeypatch):
    if not counted:
        monkeypatch.setattr(module, "_run", lambda job, _: job.heading | {"status": "optimal", "plan_count": 10**4400})
    model, seen = model_from("horizon = 2200\ncontrols.p = { integer = true, min = 0, max = 99 }"), []
    with ThreadPoolExecutor(1) as pool:
        for _ in range(2):
            [record] = ms.batch(
                model, output="r.jsonl", executor=pool, on_result=seen.append, all_plans=True, max_plans=1
            )
            assert record["plan_count"] - 100**2200 == 0
    assert len(seen) == 1


def test_it_ends_quietly_with_no_program_on_the_path(folder):
    ended = finished(folder, "batch", "inventory-12", environment={"PATH": str(folder)})
    assert (ended.status, json.loads(ended.out)["objective"], ended.err) == (0, 112, "inventory-12: optimal: 112\n")


def test_an_executor_that_drops_its_jobs_and_then_takes_no_more():
    class Failing(Executor):
        submitted = 0

        def submit(self, *_):
            self.submitted += 1
            if self.submitted > 1:
                raise RuntimeError("cannot schedule new futures after shutdown")
            future = Future()
            future.cancel()
            return future

    records = ms.batch(["inventory-12", "inventory-24"], executor=Failing())
    assert [record["status"] for record in records] == ["error", "error"]
    assert "scheduler was lost" in records[0]["message"]


@pytest.mark.slow
def test_a_scheduler_that_is_lost_while_a_job_waits(folder):
    require_module("distributed")
    from distributed import LocalCluster

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        started(folder, "batch", "inventory-12", "--scheduler", cluster.scheduler_address) as running,
    ):
        wait_for(lambda: cluster.scheduler.tasks, "the job")
        cluster.close()
        running.finish()
    assert (running.status, json.loads(running.out)["status"]) == (4, "error")
    assert "Traceback" not in running.err
