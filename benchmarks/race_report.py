"""Compact tables of the published problems, for the manual, and the plot of problems solved against time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from benchmarks.solving import PEERS, PLAN_SECONDS, PROOF_SECONDS, RACES, Race, contenders, methods, raced

TOOLS = ("momentsdp", *(tool for tool, _ in PEERS.values()))
EARLIEST = 0.01
CERTIFICATE_COLUMNS = ["Checked", "Packed, kB", "Check, s"]
# A peer that needs this share of our time or gap, or less, has beaten us. Below these figures nobody wins.
BEATEN_SHARE, SAME_SECONDS, SAME_GAP = 0.5, 0.25, 10 * PROOF_GAP
LEGEND = (
    f"A cell has the seconds to a plan within {NEAR:.1%} of the best known, or how much worse the last plan is; then "
    "the seconds to a proof, or the gap left. It is empty where the tool does not apply, and `refused` marks a "
    "plan that fails `check`. Our seconds include compiling the model; a peer's are its solver's alone.\n"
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
    if record["status"] in ("crashed", "timed out"):
        return record["status"]
    return "no plan" if record.get("objective") is None else "+" + _percent(excess(record, record["objective"]))


def proof_cell(record: Record | None) -> str:
    if record is None:
        return ""
    if has_false_bound(record, PROOF_GAP):
        return "false bound"
    if (seconds := seconds_to_proof(record)) < math.inf:
        return _seconds(seconds)
    return "" if record.get("violations") or gap_left(record) == math.inf else f"gap {_percent(gap_left(record))}"


def certificate_cells(record: Record | None) -> list[str]:
    if record is None:
        return [""] * len(CERTIFICATE_COLUMNS)
    checked = (
        "yes" if record["status"] == "optimal" else f"gap {_percent(record['gap'])}" if record.get("gap") else "no"
    )
    return [checked, f"{record['bytes'] / 1e3:,.1f}", _seconds(record["wall"])]


def _own_table(records: list[Record], plan_suite: str, proof_suite: str) -> str:
    plans, proofs = (
        {one["case"]: one for one in records if one["suite"] == suite} for suite in (plan_suite, proof_suite)
    )
    rows, checks = (
        [],
        {one["case"]: one for one in records if one["suite"] == "certificates" and proof_suite == "proofs"},
    )
    for case, record in sorted((plans | proofs).items(), key=lambda pair: (pair[1]["group"], pair[0])):
        proof, peak = proofs.get(case), max(runs[case]["peak_mb"] for runs in (plans, proofs) if case in runs)
        method = proof.get("proof", "") if proof else ""
        rows.append([f"`{case}`", plan_cell(plans.get(case, record)), proof_cell(proof), method, f"{peak:.0f}"])
        rows[-1] += certificate_cells(checks.get(case)) if checks else []
    header = ["Model", f"To {NEAR:.1%}, s", "To a proof, s", "Bound from", "Peak, MB"]
    header += CERTIFICATE_COLUMNS if checks else []
    return table(header, rows) + f"\nProofs: {methods(list(proofs.values()))}.\n" if rows else ""


Runs = dict[str, dict[str, Record]]


def _losses(for_plans: Runs, for_proofs: Runs, cases: list[str]) -> Iterator[list[str]]:
    def gap(record: Record) -> float:
        return math.inf if record.get("violations") or has_false_bound(record, PROOF_GAP) else gap_left(record)

    contests: list[tuple[str, Runs, Callable[[Record], float], float, Callable[[Record], str]]] = [
        (f"to {NEAR:.1%}, s", for_plans, seconds_to_near, SAME_SECONDS, plan_cell),
        ("to a proof, s", for_proofs, seconds_to_proof, SAME_SECONDS, proof_cell),
        ("gap left", for_proofs, gap, SAME_GAP, proof_cell),
    ]
    for case in cases:
        for what, tools, score, floor, cell in contests:
            runs = {tool: found[case] for tool, found in tools.items() if case in found}
            if (ours := runs.pop("momentsdp", None)) and runs:
                best = min(runs.values(), key=score)
                is_told = score is gap and seconds_to_proof(best) < math.inf
                if score(best) < BEATEN_SHARE * score(ours) and score(ours) > floor and not is_told:
                    yield [f"`{case}`", what, cell(ours) or "no bound", best["tool"], cell(best)]


def _peer_tables(records: list[Record], race: Race) -> str:
    if not (cases := raced(records, race)):
        return ""
    for_plans, for_proofs = (contenders(records, cases, suite) for suite in (race.plan_suite, race.proof_suite))
    tools = [tool for tool in TOOLS if tool in for_plans]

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
    parts = [table(header, counts), f"Our proofs: {methods(list(for_proofs['momentsdp'].values()))}.\n", LEGEND]
    parts.append(table(["Model", *tools], ([f"`{case}`", *(cell(tool, case) for tool in tools)] for case in cases)))
    if losses := list(_losses(for_plans, for_proofs, cases)):
        parts.append(
            f"We lose where a peer needs under {BEATEN_SHARE:.0%} of our time, or leaves that share of our gap:\n"
        )
        parts.append(table(["Model", "What", "Ours", "Best peer", "Its figure"], losses))
    return "\n".join(parts)


def compact_tables(records: list[Record]) -> Iterator[str]:
    sections = {
        "Control and planning problems": _own_table(records, "plans", "proofs"),
        "Long, stiff, free-time and ordering problems": _own_table(records, "hard-plans", "hard-proofs"),
        "Sparse problems": _own_table(records, "sparse", "sparse"),
        **{f"Beside the peers: {race.title} problems": _peer_tables(records, race) for race in RACES},
    }
    yield from (f"## {title}\n\n{text}" for title, text in sections.items() if text)


def draw_solved(figure: Any, records: list[Record]) -> None:
    """A row for each race that was run. A tool's line ends at its time limit."""
    races = [(race, cases) for race in RACES if (cases := raced(records, race))]
    figure.set_figheight(1 + 3.2 * len(races))
    rows, unlabelled = figure.subplots(len(races), 2, sharex=True, sharey="row", squeeze=False), set(TOOLS)
    for (left, right), (race, cases) in zip(rows, races, strict=True):
        for axes, suite, seconds_to in (
            (left, race.plan_suite, seconds_to_near),
            (right, race.proof_suite, seconds_to_proof),
        ):
            tools = contenders(records, cases, suite)
            for tool in (tool for tool in TOOLS if tools.get(tool)):
                end = max(run["time_limit"] for run in tools[tool].values())
                times = sorted(max(one, EARLIEST) for one in map(seconds_to, tools[tool].values()) if one <= end)
                if times or axes is left:
                    style = {"color": f"C{TOOLS.index(tool)}", "linewidth": 1.3 + (tool == "momentsdp")}
                    counts, label = [*range(len(times) + 1), len(times)], tool if tool in unlabelled else None
                    axes.step([EARLIEST, *times, end], counts, where="post", label=label, **style)
                    unlabelled.discard(tool)
            axes.axhline(len(cases), color="0.8", linewidth=0.8)
            axes.set_xscale("log")
            axes.yaxis.get_major_locator().set_params(integer=True)
        left.set_ylabel(f"{race.title} problems, of {len(cases)}")
    for top, bottom, title in zip(
        rows[0], rows[-1], (f"A plan within {NEAR:.1%} of the best known", "A proof"), strict=True
    ):
        top.set_title(title)
        bottom.set_xlabel("seconds, without start-up")
