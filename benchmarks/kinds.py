"""Small models of kinds that other tools' users have reported; and races against programs written for one model.

`python -m benchmarks.kinds TASK NAME` takes one measurement.
"""

import json
import sys
import time
import tomllib
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

from benchmarks.collection import MODELS, NEAR, entries
from benchmarks.harness import COMMAND, Harness, Record, Target, timed

OPEN_SECONDS, MOST_SLOWER, PAIRS, STEPS = 20, 3, 3, 20
RACED = ("battery-year-linear", "heat-pump-year", "tour-flags-20", "tour-windows-25", "lateness-25")
OPEN = json.loads((MODELS / "open" / "index.json").read_text())


def run_open(harness: Harness) -> None:
    def solve(name: str) -> None:
        case, limit = OPEN[name], OPEN[name].get("seconds", OPEN_SECONDS)
        arguments = [*COMMAND, "solve", MODELS / "open" / case["file"], "--time-limit", limit, "--json"]
        harness.measure("open", name, "momentsdp", arguments, case.get("optimum"), time_limit=limit)

    harness.each(partial(solve, name) for name in harness.chosen(OPEN))


def run_specialists(harness: Harness) -> None:
    own = ["-m", "benchmarks.kinds"]
    for name in harness.chosen(RACED):
        harness.measure("specialists", name, "pair", [*own, "race", name])
    for name in harness.chosen(RACED[:2]):
        for stages in (876, 8760):
            harness.measure("specialists", name, f"{stages} stages", [*own, "year", name, stages])
    harness.measure("specialists", "controller", "pair", [*own, "control"])


def targets(harness: Harness) -> Iterator[Target]:
    def is_met(one: Record) -> bool:
        most = OPEN[one["case"]].get("at_most")
        return one["status"] == "optimal" if most is None else (one.get("objective") or 2 * most) <= most * (1 + 1e-6)

    if runs := [one for one in harness.records if one["suite"] == "open"]:
        missed = [one["case"] for one in runs if not is_met(one)]
        measured = f"{len(runs) - len(missed)} of {len(runs)}" + f"; not {', '.join(missed)}" * bool(missed)
        yield Target("Reported kinds that get their answer", f"{len(OPEN)}", measured, not missed)
    for name in (*RACED, "controller"):
        if (one := harness.find("specialists", name, "pair")) and "ratio" in one:
            measured = f"{one['ratio']:.2g} times, at {one['seconds']['total']:.2g} s and {one['excess']:+.2%}; "
            measured += one["message"]
            is_quick = one["ratio"] <= MOST_SLOWER and one["excess"] <= NEAR
            yield Target(f"`{name}`, against a program for it", f"at most {MOST_SLOWER} times", measured, is_quick)
        short, long = (harness.find("specialists", name, f"{stages} stages") for stages in (876, 8760))
        if short and long and "seconds" in short and "seconds" in long:
            slower, larger = long["seconds"]["total"] / short["seconds"]["total"], long["peak_mb"] / short["peak_mb"]
            measured = f"{slower:.1f} times the time, {larger:.1f} times the memory"
            yield Target(f"`{name}`, ten times the horizon", "at most 12 times", measured, max(slower, larger) <= 12)


def _cost_of(model: Any, is_proved: bool) -> float:
    """To a proof; or else to the first plan."""
    import momentsdp as ms

    def stop_at_a_plan(progress: Any) -> None:
        if progress.objective is not None and not is_proved:
            raise KeyboardInterrupt

    result = ms.solve(model, time_limit=60, progress=stop_at_a_plan)
    assert result.objective is not None and (result.status == "optimal" or not is_proved)
    return result.objective


def race(name: str) -> Record:
    """Each has its data already. A peer that gives up is charged the time until then."""
    import momentsdp as ms
    from benchmarks.peers.common import NotApplicable
    from benchmarks.peers.specialists import SPECIALISTS

    entry, (tool, prepare), pairs = entries("hard")[name], SPECIALISTS[name], []
    for _ in range(PAIRS):
        ours, began = timed(partial(_cost_of, ms.load(entry.path), entry.proved)), time.perf_counter()
        try:
            pairs.append((ours, timed(prepare(entry.path))))
        except NotApplicable as reason:
            pairs, tool = [(ours, (entry.best, time.perf_counter() - began))], f"{tool}: {reason}"
            break
    return _compared(pairs, tool)


def _compared(pairs: list[Any], tool: str) -> Record:
    return {
        "ratio": median(ours[1] / theirs[1] for ours, theirs in pairs),
        "excess": max((ours[0] - theirs[0]) / abs(theirs[0]) for ours, theirs in pairs),
        "seconds": {"total": median(ours[1] for ours, _ in pairs)},
        "message": tool,
    }


def year(name: str, stages: str) -> Record:
    from momentsdp.frontend.loading import from_document

    entry = entries("hard")[name]
    document = tomllib.loads(entry.path.read_text()) | {"horizon": int(stages)}
    for source in document["parameters"].values():
        source["rows"] = [1, int(stages)]
    runs = [timed(partial(_cost_of, from_document(document, entry.path.parent), entry.proved)) for _ in range(PAIRS)]
    return {"seconds": {"total": median(seconds for _, seconds in runs)}}


def control() -> Record:
    """Each step has a new forecast, and ends with its first plan."""
    import numpy as np

    import momentsdp as ms
    from benchmarks.peers.specialists import heat_pump

    sheet = np.genfromtxt(MODELS / "service" / "heat.data.csv", delimiter=",", names=True)
    controller, pairs = ms.Controller(ms.load(MODELS / "service" / "heat-pump.toml"), gap=1e9), []
    for step in range(STEPS):
        data = {name: sheet[name][step : step + 96] for name in ("price", "ambient", "demand")}
        theirs = timed(partial(heat_pump, **data, hours=0.25, dwell=3, points=401))
        pairs.append((timed(partial(_first_plan, controller, data)), theirs))
    return _compared(pairs, "NumPy")


def _first_plan(controller: Any, data: dict[str, Any]) -> float:
    controller._carried.clear()  # as the peer, it starts with the pump off and free to switch
    return controller.step({"T": 45}, **data).objective


if __name__ == "__main__":
    print("\n" + json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
