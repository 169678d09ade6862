"""Faults of the libraries, and of the machines that they run on."""

import os
import subprocess
import sys
import tomllib

import numpy as np
import picos
import pytest
from packaging.requirements import Requirement
from scipy import sparse

import momentsdp as ms
from benchmarks import suites
from benchmarks.harness import Harness
from benchmarks.targets import wrong_answers
from momentsdp.backends.base import Limits
from momentsdp.backends.picos import Picos
from momentsdp.conic.elimination import eliminate
from tests.support.helpers import ROOT, example_document, model_from

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
LOOP = """
import numpy as np
from momentsdp.backends.jit import jit, seems_cached
@jit
def total(values):
    return np.minimum(values, 2).sum()
expected = seems_cached(total)
assert total(np.arange(4)) == 5 and total.signatures
print(expected, bool(total.stats.cache_hits))
"""
FORK = """
import multiprocessing, momentsdp as ms
from tests.sparse.problems import cut_problem
def bound():
    result = ms.relax(cut_problem(45, 0)[0], sparsity="cliques").solve("qics")
    return result.status, round(result.certified, 3)
first = bound()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(bound).get(60) == first
print(first[0])
"""


def printed_by(script, folder, **environment):
    path = folder / "script.py"
    if not path.exists():
        path.write_text(script)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(folder / "cache")} | environment
    done = subprocess.run([sys.executable, path], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_an_emptied_cache_heals_and_loops_are_always_compiled(folder):
    assert printed_by(LOOP, folder, NUMBA_DISABLE_JIT="1") == "False False"
    for suffix in ("nbi", "nbc"):
        [file] = folder.rglob(f"*.total-*.{suffix}")
        file.write_bytes(b"")
        assert printed_by(LOOP, folder) == "False False"
    assert printed_by(LOOP, folder) == "True True"


def test_qics_with_no_cache_and_then_in_a_forked_worker(folder):
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": "/dev/null/none"}
    assert printed_by(FORK, folder, **nowhere) == "optimal"


def test_cvxopt_is_not_run_again_with_the_dense_factorisation(monkeypatch):
    from cvxopt import solvers

    used, solve = [], solvers.conelp
    monkeypatch.setattr(solvers, "conelp", lambda *data, kktsolver: used.append(kktsolver) or solve(*data))
    program = ms.relax(ms.load("inventory-12"))._program
    longer = ms.relax(model_from(example_document("inventory-12") | {"horizon": 60, "parameters": {"d": 2}}))._program
    assert Picos("cvxopt").run(longer, Limits(60, iterations=1)).claim == "failed"
    assert set(used) == {"chol"}
    assert not Picos("cvxopt").may_overrun(program, Limits(4))
    assert Picos("cvxopt").may_overrun(program, Limits(4, options={"cvxopt_kktsolver": "ldl"}))


@pytest.mark.parametrize("backend", ["mosek", "mskfsn"])
def test_mosek_keeps_its_own_limit_on_iterations(backend, monkeypatch):
    asked = {}
    monkeypatch.setattr("momentsdp.backends.picos._native_options", lambda _: {})
    monkeypatch.setattr(picos.Problem, "solve", lambda _, **options: asked.update(options))
    Picos(backend).run(ms.relax(ms.load("inventory-12"))._program, Limits())
    assert asked["solver"] == backend
    assert "max_iterations" not in asked


def test_small_pivots_do_not_multiply_along_a_chain():
    """x[k + 1] = x[k] / 50, where solving backwards would give entries of 50^5."""
    rows = sparse.csr_array(np.eye(5, 6, 1) - np.eye(5, 6) / 50)
    found = eliminate(rows, np.zeros(5), np.ones(6, int), is_slack := np.zeros(6, bool))
    assert (found.growth(is_slack), len(found.solved)) == (1, 5)
    assert abs(rows @ found.substitution[:6]).max() < 1e-15


def test_the_benchmark_gives_us_the_limit_of_the_peers(folder, monkeypatch):
    runs = []
    record = {"status": "unknown", "wall": 1, "peak_mb": 1}
    monkeypatch.setattr("benchmarks.harness.run_python", lambda *run: runs.append(run) or (record, ""))
    harness = Harness(600, folder / "records.jsonl")
    suites.race(harness, "mine", "mine.toml", 112, 1.5)
    assert not list(wrong_answers(harness.records))
    assert runs[0][0][-2:] == ["--time-limit", 1.5]
    assert all(1.5 in arguments for arguments, _ in runs)
    assert len({killed_after for _, killed_after in runs}) == 1


@pytest.mark.parametrize(
    ("system", "machine", "name", "allowed", "excluded"),
    [
        ("linux", "x86_64", "highspy", "1.16.0", "1.15.1"),
        ("linux", "x86_64", "llvmlite", "0.50.0", "0.44.0"),
        ("darwin", "arm64", "cvxopt", "1.3.2", "1.3.3"),
        ("darwin", "x86_64", "llvmlite", "0.45.1", "0.46.0"),
        ("darwin", "x86_64", "numba", "0.62.1", "0.63.0"),
    ],
)
def test_the_versions_that_pip_may_pick(system, machine, name, allowed, excluded):
    platform = {"sys_platform": system, "platform_machine": machine, "python_version": "3.12"}
    named = [one for one in map(Requirement, PROJECT["project"]["dependencies"]) if one.name == name]
    ranges = [one.specifier for one in named if not one.marker or one.marker.evaluate(platform)]
    assert [all(version in one for one in ranges) for version in (allowed, excluded)] == [True, False]


def test_no_extra_installs_the_peers_of_a_harness_that_the_wheel_lacks():
    assert "pyscipopt" in PROJECT["dependency-groups"]["bench"]
    assert "bench" not in str(PROJECT["project"]["optional-dependencies"])
