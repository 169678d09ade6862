"""The library leaves its caller's process as it was, also when calls overlap in threads."""

import json
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import momentsdp as ms
from momentsdp.backends import native
from tests.edges.processes import SWING, finished

STATE = """
import json, logging, os, signal, sys, warnings
import numpy, threadpoolctl

def state():
    root, ours = logging.getLogger(), logging.getLogger("momentsdp")
    return {
        # Packages add filters for their own warnings as they are imported.
        "filters": [repr(one) for one in warnings.filters if one[1] is None and one[2].__module__ == "builtins"],
        "ours": [repr(one) for one in warnings.filters if "momentsdp" in repr(one)],
        "showwarning": id(warnings.showwarning),
        "signals": [repr(signal.getsignal(number)) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)],
        "mask": list(signal.pthread_sigmask(signal.SIG_BLOCK, [])),
        "logging": [repr(root.handlers), root.level, ours.level, ours.propagate],
        "streams": [id(sys.stdout), id(sys.stderr), os.fstat(1).st_ino],
        "limits": [sys.getrecursionlimit(), sys.get_int_max_str_digits()],
        "numpy": [numpy.geterr(), numpy.random.get_state()[1][:3].tolist()],
        "threads": list({one["num_threads"] for one in threadpoolctl.threadpool_info() if "scipy" in one["prefix"]}),
        "environment": [dict(os.environ), os.getcwd()],
    }

before = state()
import momentsdp as ms
from concurrent.futures import ThreadPoolExecutor
sdp = ms.relax(ms.load("inventory-12"))
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda name: ms.solve(ms.load(name)), ["three-variables"] * 4))
    list(pool.map(sdp.solve, ["picos", "clarabel"] * 2))
ms.solve(ms.load("three-variables"))
MORE
print(json.dumps([before, state()]))
"""
MORE = """
ms.solve(ms.load("fishing-60")).plot("a.png")
ms.solve(ms.load("wagner-whitin"))
ms.solve(ms.load("swing.toml"), time_limit=8, threads=2)
ms.batch("inventory-12")
sdp.write("a.mat")
ms.convert("a.mat", "a.cbf")
"""


@pytest.mark.skipif(os.name != "posix", reason="it reads the signal mask")
@pytest.mark.parametrize("more", ["", pytest.param(MORE, marks=pytest.mark.slow)], ids=["solves", "everything"])
def test_importing_and_calling_change_nothing(more, folder):
    (folder / "swing.toml").write_text(SWING)
    ended = finished(folder, script=STATE.replace("MORE", more), environment={"OPENBLAS_NUM_THREADS": "2"})
    assert ended.err == ""
    before, after = json.loads(ended.out)
    assert after == before


def overlap(change, observe):
    """The first thread in is the first one out. Returns what the second sees once it is alone."""
    first_in, second_in = threading.Event(), threading.Event()

    def first():
        with change():
            first_in.set()
            assert second_in.wait(30)

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(first)
        assert first_in.wait(30)
        with change():
            second_in.set()
            other.result()
            return observe()


def test_overlapping_thread_limits():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if "scipy_openblas" in pool["prefix"]}

    def set_limit(limits):
        """From a thread that ends, since threadpoolctl would bar the others for as long as it lives."""
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, limits, "blas").result()

    before = threadpool_info()
    set_limit(2)
    try:
        assert overlap(native.one_blas_thread, counts) == {1}
        assert counts() == {2}
    finally:
        set_limit(before)


def test_overlapping_warning_filters_hide_only_their_own_threads_warnings():
    def warn_in_both():
        warnings.warn("hidden", stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "another thread's").result()

    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        overlap(native.ignored_warnings, warn_in_both)
        assert warnings.filters == before
    assert [str(one.message) for one in seen] == ["another thread's"]


def test_overlapping_diversions_of_standard_output(capfd):
    def print_in_both_ways():
        print("python")
        os.write(1, b"native\n")

    stream = sys.stdout
    overlap(native.prints_to_stderr, print_in_both_ways)
    os.write(1, b"afterwards\n")
    assert sys.stdout is stream
    assert tuple(capfd.readouterr()) == ("afterwards\n", "python\nnative\n")


def test_another_threads_print_is_not_diverted(folder):
    script = (
        "import ctypes, threading; from momentsdp.backends.native import prints_to_stderr\n"
        "with prints_to_stderr():\n"
        "    ctypes.CDLL(None).puts(b'buffered by C')\n"
        "    thread = threading.Thread(target=print, args=['mine']); thread.start(); thread.join()"
    )
    ended = finished(folder, script=script)
    assert (ended.out, ended.err) == ("mine\n", "buffered by C\n")


def test_a_deferred_interrupt_goes_through_the_callers_own_handler():
    seen = []

    def handler(*_):
        seen.append("signal")
        if len(seen) > 1:
            raise TimeoutError

    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(TimeoutError), native.deferred_interrupt(), native.deferred_interrupt() as interrupted:
            for _ in range(2):
                signal.raise_signal(signal.SIGTERM)
                seen.append(interrupted.is_set())
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == ["signal", False, "signal", True]


def test_cvxopts_global_options_are_kept(monkeypatch):
    from cvxopt.solvers import options

    monkeypatch.setitem(options, "maxiters", 7)
    before = dict(options)
    assert ms.relax(ms.load("inventory-12")).solve("picos").status == "optimal"
    assert options == before
