"""The whole `momentsdp solve` process on the published problems, and the peers on the same ones."""

import math
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.collection import (
    CONTROL,
    HARD,
    NEAR,
    PROOF_GAP,
    SPARSE,
    Entry,
    allowance,
    entries,
    gap_left,
    seconds_to_near,
    seconds_to_proof,
)
from benchmarks.harness import COMMAND, WORKER, Harness, Record, Target, run_python


class Setting(NamedTuple):
    groups: tuple[str, ...]
    seconds: float
    gap: float
    most_gigabytes: float


class Race(NamedTuple):
    """The models that the peers get too, and the suites that have our side."""

    title: str
    groups: tuple[str, ...]
    plan_suite: str
    proof_suite: str


RACES = Race("control and planning", CONTROL, "plans", "proofs"), Race("sparse", SPARSE[:1], "sparse", "sparse")
PLAN_SECONDS, PROOF_SECONDS = 10, 60
SETTINGS = {
    "plans": Setting(CONTROL, PLAN_SECONDS, 1e-6, 2),
    "proofs": Setting(CONTROL, PROOF_SECONDS, PROOF_GAP, 4),
    "sparse": Setting(SPARSE, PROOF_SECONDS, PROOF_GAP, 4),
    "hard-plans": Setting(HARD, PLAN_SECONDS, 1e-6, 1.5),
    "hard-proofs": Setting(HARD, PROOF_SECONDS, PROOF_GAP, 4),
}
# The local solvers prove nothing on a model that is not convex, so they race only for a plan.
PEERS = {
    "scip": ("SCIP", PROOF_SECONDS),
    "highs": ("HiGHS", PROOF_SECONDS),
    "didp": ("didppy", PROOF_SECONDS),
    "bonmin": ("Bonmin", PLAN_SECONDS),
    "ipopt": ("Ipopt + rounding", PLAN_SECONDS),
}
CLOSE = 0.02
# By suite: the shares of its models to be proved, and to be within `CLOSE`.
SHARES = {"proofs": (28 / 32, 30 / 32), "hard-proofs": (6 / 13, 8 / 13)}
SPARSE_GAPS = {"torus-100": 0.02, "dense-cut-60": 0.03, "rooms-12": 0.05}
# Time for a peer's process to start, build its formulation and have its plan checked.
PEER_OVERHEAD = 60
_VERBOSE_LINE = re.compile(r"at +([\d.]+) s +plan (\S+) +bound (\S+)")


def history_of(log: str) -> list[list[float | None]]:
    """[seconds, plan, bound] from the lines of --verbose, whenever one of the two has moved."""
    history: list[list[float | None]] = []
    for line in _VERBOSE_LINE.findall(log):
        figures = [None if text == "none" else float(text) for text in line]
        if not history or history[-1][1:] != figures[1:]:
            history.append(figures)
    return history


def _solve(harness: Harness, suite: str, name: str, entry: Entry, seconds: float) -> None:
    gap = SETTINGS[suite].gap
    with tempfile.TemporaryDirectory() as folder:
        plan = Path(folder) / "plan.csv"
        options = ["--time-limit", seconds, "--gap", gap, "--verbose", "--json", "-o", plan]
        record, log = run_python([*COMMAND, "solve", entry.path, *options], 2 * seconds + 30)
        if record.get("objective") is not None:
            checked, _ = run_python([*COMMAND, "check", entry.path, plan, "--json"], harness.limit)
            record["replayed"] = checked.get("objective")
            record["violations"] = checked["violations"] if "violations" in checked else [checked["message"]]
    record |= {"history": history_of(log), "time_limit": seconds, "asked_gap": gap, "jobs": harness.jobs}
    harness.keep(suite, name, "momentsdp", record | entry.facts, entry.best)


def run(harness: Harness, suite: str, seconds: float | None = None, cases: Sequence[str] = ()) -> None:
    known, seconds = entries(*SETTINGS[suite].groups), seconds or SETTINGS[suite].seconds
    harness.each(partial(_solve, harness, suite, name, known[name], seconds) for name in harness.chosen(cases or known))


def run_peers(harness: Harness, peers: Sequence[str], seconds: float | None = None, cases: Sequence[str] = ()) -> None:
    known = entries(*(group for one in RACES for group in one.groups))

    def race(peer: str, name: str) -> None:
        entry, tool, limit = known[name], PEERS[peer][0], seconds or PEERS[peer][1]
        arguments = [*WORKER, "peer", peer, entry.path, limit, PROOF_GAP]
        extra = entry.facts | {"time_limit": limit, "jobs": harness.jobs, "limit": allowance(limit) + PEER_OVERHEAD}
        harness.measure("peers", name, tool, arguments, entry.best, **extra)

    harness.each(partial(race, peer, name) for peer in peers or PEERS for name in harness.chosen(cases or known))


def _share(what: str, records: list[Record], holds: list[bool], share: float = 1.0, note: str = "") -> Target:
    """A model that was not measured counts as missed."""
    total = len(entries(records[0]["group"]))
    least = math.ceil(share * total - 1e-9)
    missed = [record["case"] for record, met in zip(records, holds, strict=True) if not met]
    measured = f"{sum(holds)} of {len(records)}{note}" + f"; not {', '.join(missed)}" * bool(missed)
    return Target(what, f"{least} of {total}", measured, sum(holds) >= least)


def methods(records: list[Record]) -> str:
    counts = Counter(record["proof"] for record in records if seconds_to_proof(record) < math.inf)
    theirs = counts.pop("milp", 0)
    ours = ", ".join(f"{method} {count}" for method, count in counts.most_common()) or "none"
    return f"{counts.total()} ours ({ours}), {theirs} `milp`"


def _suite_targets(suite: str, records: list[Record]) -> Iterator[Target]:
    group, setting = records[0]["group"], SETTINGS[suite]
    name = f"{suite}, {group}, {max(record['time_limit'] for record in records):g} s"
    proved = [seconds_to_proof(record) < math.inf for record in records]
    if suite not in SHARES:
        yield _share(f"{name}: a plan within {NEAR:.1%}", records, [seconds_to_near(one) < math.inf for one in records])
    if suite in SHARES:
        yield _share(f"{name}: proved", records, proved, SHARES[suite][0], f": {methods(records)}")
        yield _share(
            f"{name}: a gap within {CLOSE:.0%}", records, [gap_left(one) <= CLOSE for one in records], SHARES[suite][1]
        )
    if suite == "sparse":
        gaps = SPARSE_GAPS | {case: entry.gap for case, entry in entries(group).items() if entry.gap}
        holds = [done or gap_left(one) <= gaps.get(one["case"], -1) for one, done in zip(records, proved, strict=True)]
        yield _share(f"{name}: proved, or within the model's own gap", records, holds, note=f": {methods(records)}")
    largest = max(records, key=lambda record: record["peak_mb"])
    yield Target(
        f"{name}: peak memory",
        f"under {setting.most_gigabytes} GB",
        f"{largest['peak_mb']:.0f} MB ({largest['case']})",
        largest["peak_mb"] * 2**20 < setting.most_gigabytes * 1e9,
    )
    latest = max(records, key=lambda record: record["wall"] - allowance(record["time_limit"]))
    allowed = allowance(latest["time_limit"])
    measured = f"{latest['wall']:.1f} s ({latest['case']})"
    yield Target(f"{name}: longest process", f"at most {allowed:g} s", measured, latest["wall"] <= allowed)


def raced(records: list[Record], race: Race) -> list[str]:
    """The models that some peer was given."""
    given = {one["case"] for one in records if one["suite"] == "peers" and one["status"] != "not installed"}
    return [case for case in entries(*race.groups) if case in given]


def contenders(records: list[Record], cases: Sequence[str], suite: str) -> dict[str, dict[str, Record]]:
    """Each tool's records on these models, with ours from this suite."""
    found: dict[str, dict[str, Record]] = {"momentsdp": {}}
    for record in (one for one in records if one["suite"] in (suite, "peers") and one["case"] in cases):
        if record["status"] not in ("not applicable", "not installed"):
            found.setdefault(record["tool"], {})[record["case"]] = record
    return found


def _peer_targets(records: list[Record], race: Race) -> Iterator[Target]:
    cases = raced(records, race)
    for suite, seconds_to, limit, what, only_rival in (
        (race.plan_suite, seconds_to_near, PLAN_SECONDS, f"Plans within {NEAR:.1%}", None),
        (race.proof_suite, seconds_to_proof, PROOF_SECONDS, "Proofs", "SCIP"),
    ):
        tools = contenders(records, cases, suite)
        counts = {tool: sum(seconds_to(run) <= limit for run in runs.values()) for tool, runs in tools.items()}
        rivals = [tool for tool in counts if tool != "momentsdp" and only_rival in (None, tool)]
        if tools["momentsdp"] and rivals:
            yield Target(
                f"{what} in {limit:g} s, on {len(cases)} {race.title} problems",
                f"more than {only_rival or 'any peer'}",
                ", ".join(
                    f"{tool} {count}" for tool, count in counts.items() if count or tool in ("momentsdp", *rivals)
                ),
                counts["momentsdp"] > max(counts[tool] for tool in rivals),
            )


def targets(harness: Harness) -> Iterator[Target]:
    for suite, setting in SETTINGS.items():
        for group in setting.groups:
            if records := [one for one in harness.records if one["suite"] == suite and one["group"] == group]:
                yield from _suite_targets(suite, records)
    for race in RACES:
        yield from _peer_targets(harness.records, race)
