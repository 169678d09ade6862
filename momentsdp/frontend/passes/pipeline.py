"""From the model as written to a `Statement`, one pass after another."""

from dataclasses import replace

from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.statement import Constraint, Statement
from momentsdp.frontend.passes.angles import check_angles
from momentsdp.frontend.passes.chance import discounted, for_a_policy
from momentsdp.frontend.passes.draft import Draft
from momentsdp.frontend.passes.dwell import count_dwells
from momentsdp.frontend.passes.horizon import accumulate, close_cycles
from momentsdp.frontend.passes.integration import integrate
from momentsdp.frontend.passes.memory import remember
from momentsdp.frontend.passes.orderings import flag_values
from momentsdp.frontend.passes.starts import choose_starts
from momentsdp.frontend.passes.vectors import scalar_draft


def draft_of(source: Source, integrator: str | None = None) -> Draft:
    draft = source.derived("draft", lambda: scalar_draft(source))
    return replace(draft, integrator=integrator) if integrator else draft


def means_the_equation(source: Source) -> bool:
    """Whether the model has a step, and leaves open how to integrate over it."""
    return source.step is not None and source.substeps is None and source.integrator is None


def statement_of(source: Source, substeps: int | None = None, integrator: str | None = None) -> Statement:
    """Check a model as a whole, and restate it with scalar states that have a fixed start and a next value.

    `substeps` and `integrator` replace the model's own. One that `means_the_equation` gets one step of RK4, which only
    serves to check it: `api/integration.py` chooses. The result is kept until the source changes.
    """
    draft = draft_of(source, integrator)
    count = substeps or draft.statement.substeps
    return source.derived((count, draft.integrator), lambda: _lowered(draft, count))


def with_rates(draft: Draft) -> Draft:
    """With the helper states of its statement, but with the rates, the running cost and the starts as they were."""
    if draft.running_cost is None:
        return _with_helpers(draft)
    # Among the constraints for a moment, so that what it reads is remembered.
    marker = Constraint(**vars(draft.running_cost), equality=False)
    draft = _with_helpers(draft.changed(constraints=(marker, *draft.statement.constraints)))
    return draft.changed(constraints=draft.statement.constraints[1:])


def _with_helpers(draft: Draft) -> Draft:
    for lower in (remember, count_dwells, flag_values, accumulate, close_cycles):
        draft = lower(draft)
    return draft


def _lowered(draft: Draft, substeps: int) -> Statement:
    draft = _with_helpers(integrate(draft, substeps))
    check_angles(draft.statement, draft.free)
    return (
        for_a_policy(draft) if draft.statement.needs_policy or draft.random_starts else discounted(choose_starts(draft))
    )
