"""Published problems with noises: the bound, the policy in a simulator of its own, and a race with QuantEcon.

`python -m benchmarks.chance TASK ARGUMENT...` takes one measurement.
"""

import json
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.collection import MODELS, NEAR
from benchmarks.harness import COMMAND, Harness, Record, Target, timed
from benchmarks.race_report import table

CASES = {
    name: one | {"path": MODELS / group / f"{name}.toml"}
    for group in ("chance", "chance-added")
    for name, one in json.loads((MODELS / group / "index.json").read_text()).items()
}
SMALL_TREES = ("hydro-climate", "hydro-for-ever", "air-conditioners")
WIDER_GAPS, WIDER_LOSSES, GAP = {"two-rooms": 0.01, "saturated-eight": 0.23}, {"saturated-eight": 0.015}, 0.001
RACED, MOST_SLOWER, PAIRS, MOST_MEGABYTES = ("reorder-point", "car-rental", "perishable", "lost-sales"), 3, 3, 4096
RUNS, RUNS_WITHOUT_END, ERRORS = 20_000, 2000, 3
OWN = ["-m", "benchmarks.chance"]


def _must_be_optimal(name: str) -> bool:
    return CASES[name]["kind"] == "lattice" or name in SMALL_TREES


def run(harness: Harness, folder: Path, seconds: float | None) -> None:
    def solve_and_follow(name: str) -> None:
        path, policy, limit = (
            CASES[name]["path"],
            folder / f"{name}.json",
            seconds or (30 if _must_be_optimal(name) else 60),
        )
        harness.measure(
            "chance", name, "solve", [*COMMAND, "solve", path, "--time-limit", limit, "--policy", policy, "--json"]
        )
        harness.measure("chance", name, "simulator", [*OWN, "follow", name, policy])

    harness.each(partial(solve_and_follow, name) for name in harness.chosen(CASES))
    for name in harness.chosen(RACED):
        harness.measure("chance", name, "pair", [*OWN, "race", name])
    for name in harness.chosen(["car-rental"]):
        harness.measure("chance", name, "horizon", [*OWN, "lengthen", name])


def _share(name: str, value: float | None) -> float:
    """By how much of the optimum a value is worse than it."""
    case = CASES[name]
    sign = -1 if tomllib.loads(case["path"].read_text()).get("sense") == "max" else 1
    return float("nan") if value is None else sign * (value - case["value"]) / abs(case["value"])


def _pairs(records: list[Record]) -> Iterator[tuple[str, Record, Record]]:
    found = {(one["case"], one["tool"]): one for one in records if one["suite"] == "chance"}
    return ((name, found[name, "solve"], found[name, "simulator"]) for name in CASES if (name, "simulator") in found)


def targets(harness: Harness) -> Iterator[Target]:
    def has_its_bound(name: str, solved: Record, _: Record) -> bool:
        share, most = _share(name, solved.get("bound")), _share(name, CASES[name].get("high", CASES[name]["value"]))
        is_near = solved["status"] == "optimal" if _must_be_optimal(name) else share >= -WIDER_GAPS.get(name, GAP)
        return is_near and share <= most + 1e-9

    def earns_its_value(name: str, _: Record, followed: Record) -> bool:
        allowed = WIDER_LOSSES.get(name, NEAR) + ERRORS * followed.get("standard_error", 0) / abs(CASES[name]["value"])
        return _share(name, followed.get("objective")) <= allowed and followed["violations"] == 0

    tests: dict[str, Callable[[str, Record, Record], bool]] = {
        "a true bound, as near as asked": has_its_bound,
        "a policy that breaks no limit, and earns the value": earns_its_value,
        "under 4 GB": lambda name, solved, _: solved["peak_mb"] < MOST_MEGABYTES,
    }
    pairs = list(_pairs(harness.records))
    for what, test in tests.items() if pairs else ():
        missed = [one[0] for one in pairs if not test(*one)]
        yield Target(
            f"Under chance: {what}",
            "all",
            f"{len(pairs) - len(missed)} of {len(pairs)}" + f"; not {', '.join(missed)}" * bool(missed),
            not missed,
        )
    for name in RACED:
        if (one := harness.find("chance", name, "pair")) and "ratio" in one:
            measured = f"{one['ratio']:.2g} times given its matrices, and {one['excess']:.2g} with building them"
            measured += f"; {one['seconds']['total']:.2g} s"
            yield Target(
                f"`{name}`, against QuantEcon",
                f"at most {MOST_SLOWER}, and 1",
                measured,
                one["ratio"] <= MOST_SLOWER and one["excess"] < 1,
            )
        if (one := harness.find("chance", name, "horizon")) and "ratio" in one:
            yield Target(
                f"`{name}`, ten times the horizon", "at most 12 times", f"{one['ratio']:.1f} times", one["ratio"] <= 12
            )


def tables(records: list[Record]) -> Iterator[str]:
    def row(name: str, solved: Record, followed: Record) -> list[str]:
        error = followed.get("standard_error", 0) / abs(CASES[name]["value"])
        figures = (
            f"{-_share(name, solved.get('bound')):.1e}",
            f"{_share(name, followed.get('objective')):+.2%} ± {error:.2%}",
        )
        return [f"`{name}`", solved["status"], solved.get("proof", ""), *figures, f"{solved['wall']:.1f}"]

    if rows := [row(*one) for one in _pairs(records)]:
        yield "## Chance\n"
        yield table(["Model", "Status", "Bound from", "Short of the value", "Loss in the simulator", "Seconds"], rows)


def follow(name: str, policy: str) -> Record:
    import momentsdp as ms
    from benchmarks.peers.simulator import simulate

    path = CASES[name]["path"]
    is_endless = tomllib.loads(path.read_text())["horizon"] == "infinite"
    found = simulate(path, ms.load_policy(policy), RUNS_WITHOUT_END if is_endless else RUNS)
    return dict(zip(("objective", "standard_error", "violations"), found, strict=True))


def race(name: str) -> Record:
    """Ours is a whole solve of a model just loaded. A first pair, in which both compile and import, does not count."""
    import momentsdp as ms
    from benchmarks.peers.finite_chains import BUILDERS, solvers

    warnings.simplefilter("ignore")
    pairs = []
    for _ in range(PAIRS + 1):
        result, ours = timed(partial(ms.solve, ms.load(CASES[name]["path"])))
        matrices, building = timed(BUILDERS[name])
        value, theirs = min(map(timed, solvers(matrices)), key=lambda one: one[1])
        assert abs(value - result.objective) <= 1e-6 * value, (value, result.objective)
        pairs.append((ours, ours / theirs, ours / (theirs + building)))
    seconds, ratio, with_building = map(median, zip(*pairs[1:], strict=True))
    return {"seconds": {"total": seconds}, "ratio": ratio, "excess": with_building}


def lengthen(name: str) -> Record:
    import momentsdp as ms
    from momentsdp.frontend.loading import from_document

    def seconds(horizon: int) -> float:
        document = tomllib.loads(CASES[name]["path"].read_text()) | {"horizon": horizon, "discount": 1}
        return timed(partial(ms.solve, from_document(document, Path())))[1]

    seconds(10)
    return {"ratio": median(seconds(3000) / seconds(300) for _ in range(PAIRS))}


if __name__ == "__main__":
    print("\n" + json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
