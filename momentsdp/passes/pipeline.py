"""From the model as written to a `Statement`, one pass after another."""

from momentsdp.model.source import Source
from momentsdp.model.statement import Statement
from momentsdp.passes.angles import check_angles
from momentsdp.passes.draft import Draft
from momentsdp.passes.dwell import count_dwells
from momentsdp.passes.horizon import accumulate, close_cycles
from momentsdp.passes.integration import integrate
from momentsdp.passes.memory import remember
from momentsdp.passes.starts import choose_starts
from momentsdp.passes.vectors import scalar_draft


def statement_of(source: Source, substeps: int | None = None) -> Statement:
    """Check a model as a whole, and restate it with scalar states that have a fixed start and a next value.

    `substeps` replaces the model's own, for a finer replay of the same states and controls; if the stage is then too
    large, that is a `TooLargeError`. The result is kept until the source changes.
    """
    draft = source.derived("draft", lambda: scalar_draft(source))
    return source.derived(substeps, lambda: _lowered(draft, substeps))


def _lowered(draft: Draft, substeps: int | None) -> Statement:
    draft = integrate(draft, substeps)
    for lower in (remember, count_dwells, accumulate, close_cycles):
        draft = lower(draft)
    check_angles(draft.statement, draft.free)
    return choose_starts(draft)
