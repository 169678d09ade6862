"""The published problems, and how an answer compares with the best known plan in their index."""

import json
import math
import tomllib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import ROOT, Record

MODELS = ROOT / "benchmarks" / "models"
CONTROL, SPARSE = ("control", "published"), ("sparse", "sparse-added")
HARD = ("hard", "hard-added")
NEAR, PROOF_GAP = 0.005, 1e-4
# The best known plans meet their constraints to 1e-6, so a true bound may pass one by about as much.
BOUND_TOLERANCE = 1e-6


class Entry(NamedTuple):
    """Gaps are relative to `size`. `sign` times a value is a cost. `gap` is the target, if it is not a proof."""

    path: Path
    best: float
    size: float
    sign: int
    proved: bool
    gap: float | None

    @property
    def facts(self) -> Record:
        """What a record needs in order to be judged without the index."""
        return {"group": self.path.parent.name, "size": self.size, "sign": self.sign, "is_optimum": self.proved}


@cache
def entries(*groups: str) -> dict[str, Entry]:
    found = {}
    for folder in (MODELS / group for group in groups if (MODELS / group / "index.json").is_file()):
        for name, one in json.loads((folder / "index.json").read_text()).items():
            path = folder / f"{name}.toml"
            sign = -1 if tomllib.loads(path.read_text()).get("sense") == "max" else 1
            size = max(abs(one["best"]), one.get("scale", 0)) or 1
            found[name] = Entry(path, one["best"], size, sign, one["proved"], one.get("gap"))
    return found


def allowance(limit: float) -> float:
    """By when a process with this time limit must have ended."""
    return 1.1 * limit + 3


def excess(record: Record, value: float | None) -> float:
    """By what share a value is worse than the best known plan."""
    return math.inf if value is None else record["sign"] * (value - record["known"]) / record["size"]


def gap_left(record: Record) -> float:
    """Between the tool's own checked plan and its own bound."""
    if record.get("objective") is None or record.get("bound") is None:
        return math.inf
    size = abs(record["objective"]) if record["known"] else 0
    return max(record["sign"] * (record["objective"] - record["bound"]), 0) / (size or record["size"])


def has_false_bound(record: Record, tolerance: float = BOUND_TOLERANCE) -> bool:
    bounds = [record.get("bound"), *(bound for _, _, bound in record.get("history", ()))]
    return record["status"] in ("infeasible", "unbounded") or any(
        excess(record, bound) > tolerance for bound in bounds if bound is not None
    )


def _counted(record: Record, seconds: float) -> float:
    """Every tool has the same allowance for stopping late."""
    return min(seconds, record["time_limit"]) if seconds <= allowance(record["time_limit"]) else seconds


def seconds_to_near(record: Record) -> float:
    """Until the first plan within `NEAR` of the best; infinite unless the last plan is one, and passed its check."""
    if record.get("violations") or excess(record, record.get("objective")) > NEAR:
        return math.inf
    times = [seconds for seconds, plan, _ in record.get("history", ()) if excess(record, plan) <= NEAR]
    return _counted(record, min([*times, record["seconds"]["total"]]))


def seconds_to_proof(record: Record) -> float:
    if record["status"] != "optimal" or seconds_to_near(record) == math.inf or has_false_bound(record, PROOF_GAP):
        return math.inf
    return _counted(record, record["seconds"]["total"])


def faults(record: Record) -> Iterator[str]:
    """What is false in one of our answers."""
    objective = record.get("objective")
    if has_false_bound(record):
        yield f"ended {record['status']} with a bound that passes the known plan's {record['known']}"
    if record.get("violations"):
        yield f"gave a plan that `check` refuses: {record['violations'][0]}"
    elif objective is not None and abs(excess(record, record["replayed"]) - excess(record, objective)) > 1e-7 * max(
        1, abs(objective) / record["size"]
    ):
        yield f"said that its plan costs {objective}, but `check` says {record['replayed']}"
    if record["is_optimum"] and excess(record, objective) < -PROOF_GAP:
        yield f"gave {objective}, which is better than the optimum {record['known']}"
    if record["status"] == "optimal" and gap_left(record) > record["asked_gap"] * 1.001 + 1e-9:
        yield f"called a gap of {gap_left(record):.2g} optimal"
