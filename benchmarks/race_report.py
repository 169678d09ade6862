"""Compact tables of the published problems, for the manual, and the plot of problems solved against time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from benchmarks.collection import (
    NEAR,
    PROOF_GAP,
    excess,
    gap_left,
    has_false_bound,
    seconds_to_near,
    seconds_to_proof,
)
from benchmarks.harness import Record
from benchmarks.solving import PEERS, PLAN_SECONDS, PROOF_SECONDS, contenders, methods

TOOLS = ("momentsdp", *(tool for tool, _ in PEERS.values()))
EARLIEST = 0.01
LEGEND = (
    f"A cell has the seconds to a plan within {NEAR:.1%} of the best known, or how much worse the last plan is; then "
    "the seconds to a proof, or the gap left. It is empty where the tool does not apply.\n"
)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |\n" for line in lines)


def _seconds(value: float) -> str:
    return f"{max(value, EARLIEST):.2g}" if value < 10 else f"{value:.0f}"


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else f"{share:.0%}" if share < 10 else ">999%"


def plan_cell(record: Record | None) -> str:
    if record is None:
        return ""
    if (seconds := seconds_to_near(record)) < math.inf:
        return _seconds(seconds)
    if record.get("violations"):
        return "refused"
    if record["status"] == "crashed":
        return "crashed"
    return "no plan" if record.get("objective") is None else "+" + _percent(excess(record, record["objective"]))


def proof_cell(record: Record | None) -> str:
    if record is None:
        return ""
    if has_false_bound(record, PROOF_GAP):
        return "false bound"
    if (seconds := seconds_to_proof(record)) < math.inf:
        return _seconds(seconds)
    return "" if record.get("violations") or gap_left(record) == math.inf else f"gap {_percent(gap_left(record))}"


def _own_table(records: list[Record], plan_suite: str, proof_suite: str) -> str:
    plans, proofs = (
        {one["case"]: one for one in records if one["suite"] == suite} for suite in (plan_suite, proof_suite)
    )
    rows = []
    for case, record in sorted((plans | proofs).items(), key=lambda pair: (pair[1]["group"], pair[0])):
        proof, peak = proofs.get(case), max(runs[case]["peak_mb"] for runs in (plans, proofs) if case in runs)
        method = proof.get("proof", "") if proof else ""
        rows.append([f"`{case}`", plan_cell(plans.get(case, record)), proof_cell(proof), method, f"{peak:.0f}"])
    header = ["Model", f"To {NEAR:.1%}, s", "To a proof, s", "Bound from", "Peak, MB"]
    return table(header, rows) + f"\nProofs: {methods(list(proofs.values()))}.\n" if rows else ""


def _peer_tables(records: list[Record]) -> str:
    for_plans, for_proofs = (contenders(records, suite) for suite in ("plans", "proofs"))
    tools = [tool for tool in TOOLS if tool in for_plans]
    cases = sorted({(one["group"], one["case"]) for one in records if one["suite"] == "peers"})
    if not cases:
        return ""

    def cell(tool: str, case: str) -> str:
        plan, proof = for_plans[tool].get(case), for_proofs[tool].get(case)
        mark = " (`milp`)" * bool(proof and proof.get("proof") == "milp")
        return " / ".join(filter(None, [plan_cell(plan or proof), proof_cell(proof)])) + mark

    counts = [
        [
            tool,
            len(for_plans[tool] | for_proofs[tool]),
            sum(seconds_to_near(one) <= PLAN_SECONDS for one in for_plans[tool].values()),
            sum(seconds_to_proof(one) <= PROOF_SECONDS for one in for_proofs[tool].values()),
        ]
        for tool in tools
    ]
    header = ["Tool", "Models tried", f"Within {NEAR:.1%} in {PLAN_SECONDS} s", f"Proved in {PROOF_SECONDS} s"]
    rows = ([f"`{case}`", *(cell(tool, case) for tool in tools)] for _, case in cases)
    return "\n".join([table(header, counts), LEGEND, table(["Model", *tools], rows)])


def compact_tables(records: list[Record]) -> Iterator[str]:
    sections = {
        "Control and planning problems": _own_table(records, "plans", "proofs"),
        "Sparse problems": _own_table(records, "sparse", "sparse"),
        "Beside the peers": _peer_tables(records),
    }
    yield from (f"## {title}\n\n{text}" for title, text in sections.items() if text)


def draw_solved(figure: Any, records: list[Record]) -> None:
    """A tool's line ends at its time limit."""
    panels = (
        ("plans", seconds_to_near, f"A plan within {NEAR:.1%} of the best known"),
        ("proofs", seconds_to_proof, "A proof"),
    )
    total = len({record["case"] for record in records if record["suite"] in ("plans", "proofs", "peers")})
    for axes, (suite, seconds_to, title) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        for tool, runs in contenders(records, suite).items():
            end = max((run["time_limit"] for run in runs.values()), default=0)
            times = sorted(max(one, EARLIEST) for one in map(seconds_to, runs.values()) if one <= end)
            if times or (runs and suite == "plans"):
                style = {"color": f"C{TOOLS.index(tool)}", "linewidth": 1.3 + (tool == "momentsdp")}
                counts = [*range(len(times) + 1), len(times)]
                axes.step(
                    [EARLIEST, *times, end], counts, where="post", label=tool if suite == "plans" else None, **style
                )
        axes.axhline(total, color="0.8", linewidth=0.8)
        axes.set(xscale="log", xlabel="seconds, without start-up", title=title)
        axes.yaxis.get_major_locator().set_params(integer=True)
    figure.axes[0].set_ylabel(f"problems, of {total}")
