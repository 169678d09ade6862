"""What is lost when each method, each part of one, and each solver of our own is left out in turn.

Only what took part in the full run of a model is left out of it: turns go by counted work, so leaving out anything else
would change nothing. A cold run has an empty Numba cache, which matters only where the cells ran.
"""

import json
import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from unittest import mock

from benchmarks.collection import MODELS, NEAR, PROOF_GAP
from benchmarks.harness import Harness, Record
from benchmarks.race_report import table

GROUPS = ("control", "sparse", "hard", "open")
FILES = {
    path.stem: path for group in GROUPS for kind in ("toml", "nl") for path in sorted(MODELS.glob(f"{group}/*.{kind}"))
}
SECONDS = 8
NOTHING = "nothing"
# What has no name in `--without`: the call that shows its use, and the patch that switches it off.
OWN = {
    "banded solver": ("momentsdp.backends.banded.Banded.run", "momentsdp.backends.registry.LEAST_FOR_BAND", math.inf),
    "QICS": ("momentsdp.backends.qics.Qics.run", "momentsdp.backends.registry.LARGEST_FOR_KKT", math.inf),
    "LLVM emitter": ("momentsdp.arithmetic.kernel._attempt", "momentsdp.arithmetic.kernel.LOADING_SECONDS", math.inf),
    "SLSQP": ("momentsdp.local.polish.Polisher.restored", "momentsdp.local.candidates.FEW_DECISIONS", -1),
}
# A gap counts as wider or narrower from this factor on.
NOTICEABLE = 1.5


def run(harness: Harness, seconds: float | None, cases: tuple[str, ...] = ()) -> None:
    limit = seconds or SECONDS

    def measure(name: str, without: str, cache: str) -> Record:
        arguments = ["-m", "benchmarks.ablation", FILES[name], limit, without, cache]
        extra = {"without": without, "cache": cache, "time_limit": limit, "limit": 2 * limit + 20}
        return harness.measure("ablation", name, f"{cache}, without {without}", arguments, **extra)

    def ablate(name: str, cache: str) -> None:
        used = measure(name, NOTHING, cache).get("used", [])
        for without in used if cache == "warm" else [one for one in used if one.isalpha() and one not in OWN]:
            measure(name, without, cache)
        if cache == "warm" and "cells" in used:
            ablate(name, "cold")

    harness.each(partial(ablate, name, "warm") for name in harness.chosen(cases or FILES))


def _is_proved(record: Record) -> bool:
    return record["status"] in ("optimal", "infeasible", "unbounded")


def _changes(full: Record, without: Record) -> Iterator[str]:
    if _is_proved(full) != _is_proved(without):
        yield "proof lost" if _is_proved(full) else "proof gained"
    costs = [math.inf if one.get("cost") is None else one["cost"] for one in (full, without)]
    if costs[0] != costs[1] and not abs(costs[0] - costs[1]) <= NEAR * abs(min(costs)) + 1e-9:
        yield "plan worse" if costs[1] > costs[0] else "plan better"
    elif not (_is_proved(full) or _is_proved(without)):
        gaps = [math.inf if one.get("gap") is None else one["gap"] for one in (full, without)]
        if max(gaps) > NOTICEABLE * min(gaps):
            yield "gap wider" if gaps[1] > gaps[0] else "gap narrower"


def tables(records: list[Record]) -> Iterator[str]:
    runs = [record for record in records if record["suite"] == "ablation"]
    full = {(one["case"], one["cache"]): one for one in runs if one["without"] == NOTHING}
    kinds = ["proof lost", "plan worse", "gap wider", "proof gained", "plan better", "gap narrower"]
    rows = []
    for cache, without in sorted(
        {(one["cache"], one["without"]) for one in runs}, key=lambda one: (one[0] < "w", one[1])
    ):
        pairs = [(full[one["case"], cache], one) for one in runs if (one["cache"], one["without"]) == (cache, without)]
        changes = [change for pair in pairs for change in _changes(*pair)]
        ratios = [b["seconds"]["total"] / a["seconds"]["total"] for a, b in pairs if _is_proved(a) and _is_proved(b)]
        counts = [str(changes.count(kind) or "") for kind in kinds]
        if without != NOTHING:
            rows.append([without, cache, str(len(pairs)), *counts, f"{geometric_mean(ratios):.2f}" if ratios else ""])
    if rows:
        yield "## Ablation\n"
        yield table(["Left out", "Cache", "Models", *(kind.capitalize() for kind in kinds), "Time to a proof"], rows)


def _solve(path: Path, seconds: float, without: str) -> Record:
    from pkgutil import resolve_name

    import momentsdp as ms
    from momentsdp.engine import scheduler
    from momentsdp.frontend.python_model import source_of
    from momentsdp.portfolio.methods import all_methods

    used: dict[str, None] = {}

    def spy(target: str, name_of) -> mock._patch:
        original = resolve_name(target)

        def noted(*arguments, **keywords):
            used[name_of(*arguments)] = None
            return original(*arguments, **keywords)

        return mock.patch(target, noted)

    with ExitStack() as patches:
        for name, (call, switch, off) in OWN.items():
            patches.enter_context(mock.patch(switch, off) if name == without else spy(call, lambda *_, name=name: name))
        patches.enter_context(spy("momentsdp.methods.flips.method.anneal", lambda *_: "flips.annealing"))
        patches.enter_context(spy(f"{scheduler.__name__}._Task._run", lambda _, part: part.name))
        left_out = [] if without == NOTHING or without in OWN else [without]
        try:
            model = ms.load(path)
            result = ms.solve(model, time_limit=seconds, gap=PROOF_GAP, threads=1, without=left_out)
        except ms.ModelError as error:
            return {"status": "refused", "message": str(error)}
    parts = [f"{method.name}.{part}" for method in all_methods() for part in method.parts]
    sign = -1 if source_of(model).maximize else 1
    return result.to_dict() | {
        "cost": None if result.objective is None else sign * result.objective,
        "used": [*(one.name for one in result.methods), *(one for one in used if one in (*OWN, *parts))],
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        os.environ |= {"NUMBA_CACHE_DIR": empty} if sys.argv[4] == "cold" else {}
        print(json.dumps(_solve(Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3])))
