"""Say why a model has no plan."""

from dataclasses import replace

from momentsdp.api.results import Member, Result
from momentsdp.frontend.model.statement import Statement
from momentsdp.frontend.passes.fixing import Fixed
from momentsdp.portfolio.conflicts import conflict_of
from momentsdp.proof.ledger import Ledger
from momentsdp.resources import Clock
from momentsdp.status import Status

# The search gets this many times what the solve took, and at least so many seconds, within the time limit.
SHARE, LEAST_SECONDS = 9, 5.0
MOST_SPOKEN = 8


def with_conflict(result: Result, ledger: Ledger, statement: Statement, fixed: Fixed | None = None) -> Result:
    if result.status != Status.INFEASIBLE:
        return result
    clock = ledger.clock
    with clock.phase("conflict"):
        seconds = max(min(max(SHARE * clock.elapsed, LEAST_SECONDS), clock.remaining), 0)
        found = conflict_of(statement, fixed, ledger.options, Clock(seconds))
    members = [Member(limit.in_words(stage), stage) for limit, stage in found.members]
    note = _in_words(statement, members) + " Some of these may not be needed for that." * (not found.is_minimal)
    return replace(result, conflict=members, message=f"{result.message} {note}".strip(), seconds=clock.seconds())


def _in_words(statement: Statement, members: list[Member]) -> str:
    if not members:
        return "No choice of the controls leads to values that the states can take."
    stages: dict[str, list[int]] = {}
    for one in members[-2::-1]:
        stages.setdefault(one.what, []).insert(0, one.stage)

    def when(listed: list[int]) -> str:
        if len(listed) <= 2:
            return " and ".join(map(statement.when, listed))
        return f"{len(listed)} stages from {statement.when(listed[0])} to {statement.when(listed[-1])}"

    others = [f"{what} at {when(listed)}" for what, listed in stages.items()]
    others[MOST_SPOKEN:] = [f"{len(others) - MOST_SPOKEN} more"] * (len(others) > MOST_SPOKEN)
    last = f"No plan keeps {members[-1].what} at {statement.when(members[-1].stage)}"
    return f"{last}, together with {'; '.join(others)}." if others else f"{last}."
