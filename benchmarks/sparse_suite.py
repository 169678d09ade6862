"""The lowering of wide stages: against ncpol2sdpa, at ten times the size, and the bound on wood-balls-1000.

`python -m benchmarks.sparse_suite TASK ARGUMENT` makes one measurement and prints its JSON.
"""

import json
import sys
import time
import tracemalloc
from collections import Counter
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from benchmarks.collection import entries
from benchmarks.harness import Harness, Record, Target
from benchmarks.peers import chordal

SUITE, TASK = "cliques", ["-m", "benchmarks.sparse_suite"]
PEER_VARIABLES, VARIABLES, MANY_VARIABLES = 100, 1000, 10_000
REPEATS = 3
WOOD = "wood-balls-1000"


def _case(variables: int) -> str:
    return f"rosenbrock-{variables}"


def run(harness: Harness, folder: Path, quick: bool) -> None:
    text = entries("sparse")[_case(VARIABLES)].path.read_text()
    for variables in (PEER_VARIABLES, VARIABLES, *[MANY_VARIABLES] * (not quick)):
        if harness.chosen([_case(variables)]):
            path = folder / f"{_case(variables)}.toml"
            path.write_text(text.replace(f"size = {VARIABLES}", f"size = {variables}"))
            harness.measure(SUITE, _case(variables), "relax", [*TASK, "relax", path], variables=variables)
    if harness.chosen([_case(PEER_VARIABLES)]):
        arguments = [*TASK, "ncpol2sdpa", PEER_VARIABLES]
        harness.measure(SUITE, _case(PEER_VARIABLES), "ncpol2sdpa", arguments, variables=PEER_VARIABLES)
    if harness.chosen([WOOD]):
        wood = entries("sparse")[WOOD]
        harness.measure(SUITE, WOOD, "bound", [*TASK, "bound", wood.path], known=wood.best)


def targets(harness: Harness) -> Iterator[Target]:
    """Only those whose measurements all ran."""

    def found(variables: int, tool: str = "relax") -> Record | None:
        record = harness.find(SUITE, _case(variables), tool)
        return record if record and record["status"] == "done" else None

    if (ours := found(VARIABLES)) and (theirs := found(PEER_VARIABLES, "ncpol2sdpa")):
        ratio = theirs["seconds"]["total"] / PEER_VARIABLES / (ours["seconds"]["total"] / VARIABLES)
        yield Target("`relax` per variable, against ncpol2sdpa's cliques", "at least 30x", f"{ratio:.0f}x", ratio >= 30)
    if ours and (large := found(MANY_VARIABLES)):
        growth = {
            "time": large["seconds"]["total"] / ours["seconds"]["total"],
            "memory": large["bytes"] / ours["bytes"],
        }
        for what, ratio in growth.items():
            yield Target(f"`relax` at ten times the variables: {what}", "at most 12x", f"{ratio:.1f}x", ratio <= 12)
    if (wood := harness.find(SUITE, WOOD, "bound")) and "largest_block" in wood:
        rows = wood["largest_block"]
        yield Target(f"{WOOD} at order 2: largest block", "at most 21 rows", str(rows), rows <= 21)
        miss = float("inf") if wood["bound"] is None else 1 - wood["bound"] / wood["known"]
        yield Target(f"{WOOD} at order 2: certified to", "1e-5", f"{miss:.1e}", 0 <= miss <= 1e-5)


def _relax(path: str) -> Record:
    """Each repeat has a model of its own, so that nothing compiled is shared. `bytes` is the peak that it allocates."""
    import momentsdp as ms

    least = float("inf")
    for _ in range(REPEATS):
        model = ms.load(path)
        began = time.perf_counter()
        sizes = ms.relax(model, order=2).sizes
        least = min(least, time.perf_counter() - began)
    model = ms.load(path)
    tracemalloc.start()
    ms.relax(model, order=2)
    return {"seconds": {"total": least}, "sizes": sizes, "bytes": tracemalloc.get_traced_memory()[1]}


def _ncpol2sdpa(variables: str) -> Record:
    if not find_spec("ncpol2sdpa"):
        return {"status": "not installed", "message": "ncpol2sdpa"}
    problem = chordal.rosenbrock(int(variables))
    began = time.perf_counter()
    relaxation = chordal.lowered(*problem)
    seconds = time.perf_counter() - began
    blocks = [{"size": int(size), "count": count} for size, count in sorted(Counter(relaxation.block_struct).items())]
    return {"seconds": {"total": seconds}, "sizes": {"variables": int(relaxation.n_vars), "blocks": blocks}}


def _bound(path: str) -> Record:
    import momentsdp as ms

    result = ms.relax(ms.load(path), order=2).solve()
    found = {"status": result.status, "objective": result.value, "bound": result.certified}
    return found | {"largest_block": result.largest_block, "seconds": result.seconds}


if __name__ == "__main__":
    print(json.dumps({"relax": _relax, "ncpol2sdpa": _ncpol2sdpa, "bound": _bound}[sys.argv[1]](sys.argv[2])))
