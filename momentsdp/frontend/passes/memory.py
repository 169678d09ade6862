"""previous(u, k) becomes a chain of k states, each of which takes the value of the one before it."""

from collections.abc import Mapping, Sequence

import numpy as np

from momentsdp.arithmetic.nodes import Node, maximum, minimum, variable
from momentsdp.errors import ModelError
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.constants import nearest, whole_value
from momentsdp.frontend.model.scope import previous_name
from momentsdp.frontend.model.statement import FiniteSets, Formula, Interval, State, Variable
from momentsdp.frontend.passes.domains import Domain, written_with
from momentsdp.frontend.passes.draft import Draft, names_in, read_by_laws, stage_formulas, terminal_formulas


def remember(draft: Draft) -> Draft:
    if not draft.lags:
        return draft
    statement = draft.statement
    read = names_in([*stage_formulas(statement), *terminal_formulas(statement)])
    read |= read_by_laws(statement) | names_in([total for name, total in draft.totals.items() if name in read])
    longest: dict[str, int] = {}
    for name, lag in (draft.lags[helper] for helper in draft.lags if helper in read):
        longest[name] = max(lag, longest.get(name, 0))
    count = sum(longest.values())
    limits.require_within("previous", "the number of values to remember", count, limits.VARIABLES)
    limits.require_within(
        "previous", "their number times the horizon", count * statement.horizon, limits.VARIABLES_BY_STAGES
    )
    states = {
        (name, lag): memory_state(one, name, lag, draft.histories[name], statement.horizon)
        for one in (*statement.states, *statement.controls)
        for name in one.names
        for lag in range(1, longest.get(name, 0) + 1)
    }
    return with_memory(draft, states)


def with_memory(draft: Draft, states: Mapping[tuple[str, int], State]) -> Draft:
    memory = {**draft.statement.memory, **{lag: state.name for lag, state in states.items()}}
    return draft.with_states(list(states.values())).changed(memory=memory)


def memory_state(source: Variable, name: str, lag: int, history: Sequence[Node], horizon: int) -> State:
    """The state for previous(name, lag), where `name` is one of the source's `names`."""
    key = f"{'states' if isinstance(source, State) else 'controls'}.{source.name.partition('[')[0]}.before"
    recent = history[-lag:]
    domain: Domain = source.domain
    if isinstance(domain, FiniteSets):
        domain = _shifted_sets(key, domain, source.names.index(name), recent, lag, horizon)
    elif isinstance(domain, Interval):
        if domain.integer and None in map(whole_value, recent):
            raise ModelError(f"{key}: the values of the integer {name} must be whole numbers")
        domain = _widened(domain, recent, horizon)
    helper, earlier = previous_name(name, lag), previous_name(name, lag - 1) if lag > 1 else name
    return State(
        helper, (helper,), domain, source.angle, recent[0], Formula(key, helper.rstrip("'"), variable(earlier))
    )


def _shifted_sets(
    key: str, domain: FiniteSets, component: int, recent: Sequence[Node], lag: int, horizon: int
) -> FiniteSets:
    """The first `lag` stages have one value each; the oldest value fills those that the history does not reach."""
    values, early = np.unique([nearest(one) for one in recent], return_inverse=True)
    sets = [one if one.shape[1] == 1 else np.unique(one[:, component])[:, None] for one in domain.sets]
    index = np.concatenate([np.full(lag - len(early), early[0]) + len(sets), early + len(sets), domain.index])
    used, index = np.unique(index[: horizon + 1], return_inverse=True)
    written = written_with(key, sets, domain.written, recent)
    return FiniteSets(
        [sets[at] if at < len(sets) else values[at - len(sets)].reshape(1, 1) for at in used], index, written
    )


def _widened(domain: Interval, recent: Sequence[Node], horizon: int) -> Interval:
    """One range for all stages, which holds every value of the source and of its history."""
    floats: list[float] = []
    exact: list[Node | None] = []
    sides = zip((domain.lower, domain.upper), domain.exact, (minimum, maximum), (-1, 1), strict=True)
    for ends, end, extreme, outward in sides:
        if end is None or end.names:
            farthest = max(np.max(outward * ends), *(outward * nearest(one) for one in recent))
            floats.append(outward * (farthest if domain.integer else np.nextafter(farthest, np.inf)))
            exact.append(None)
            continue
        for value in dict.fromkeys(recent):
            end = extreme(end, value)
        floats.append(nearest(end))
        exact.append(end)
    lower, upper = (np.full(horizon + 1, value + 0.0) for value in floats)
    return Interval(lower, upper, (exact[0], exact[1]), domain.integer)
