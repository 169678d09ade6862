"""For models that are linear, or convex quadratic, after exact rewriting."""

import math
from contextlib import closing, suppress

from momentsdp.engine.method import WAIT, Declined, Method, Slices, Work
from momentsdp.engine.tightening import variable_bounds
from momentsdp.frontend.model.statement import Interval
from momentsdp.lowering.choice import NO_SUCH_FORM
from momentsdp.lowering.linear.builder import Contradiction
from momentsdp.lowering.linear.choices import MOST_ENTRIES
from momentsdp.lowering.linear.forms import NotLinear
from momentsdp.lowering.linear.rewriting import is_candidate, rewrite
from momentsdp.options import Options
from momentsdp.problem.choices import can_list
from momentsdp.problem.problem import Box, Problem, largest_set
from momentsdp.problem.variable_bounds import reach_of
from momentsdp.proof.claims import Bound
from momentsdp.proof.ledger import Ledger
from momentsdp.work import SECONDS

NOT_LINEAR = NO_SUCH_FORM["linear"]
# From so many stages on, a linear program is first laid out in whole arrays.
LONG = 200


def _declines(problem: Problem, options: Options) -> str | None:
    return None if is_candidate(problem) else NOT_LINEAR


def _work(problem: Problem, ledger: Ledger) -> Slices:
    if problem.horizon >= LONG and not problem.finite.any():
        yield Work()
        from momentsdp.methods.linear.tiled import solve_tiled

        with suppress(NotLinear):
            solve_tiled(ledger)
    # Nothing can pause the rewriting, whose tables grow with the finite values.
    entries = len(problem.names) + can_list(problem) * min(sum(map(largest_set, problem.variables)), MOST_ENTRIES)
    rewriting = SECONDS["rewritten_columns"] * problem.horizon * entries
    yield Work(rewriting * can_list(problem))
    try:
        try:
            yield from _search(ledger, reach_of(problem, ledger.clock).box, may_lead=True)
        except NotLinear:
            # A product with an integer whose range is open can be rewritten once a plan's cost has closed the range.
            if not any(isinstance(one.domain, Interval) and one.domain.integer for one in problem.variables):
                raise
            while ledger.incumbent is None:
                yield WAIT
            yield Work(rewriting, standing="behind")
            yield from _search(ledger, variable_bounds(ledger).box, may_lead=False)
    except NotLinear:
        raise Declined(NOT_LINEAR) from None


def _search(ledger: Ledger, box: Box, may_lead: bool) -> Slices:
    problem, clock = ledger.problem, ledger.clock
    try:
        with clock.phase("compile"):
            model = rewrite(problem, box, clock.check)
        clock.count(libraries=1, rewritten_columns=len(model.builder.columns))
        if model.has_holes and can_list(problem):
            raise Declined("a formula has no value at some move, which the sweep reports if a plan can reach it")
        from momentsdp.methods.linear.search import LinearSearch

        search = LinearSearch(ledger, model)
        with closing(search.slices()) as slices:
            for work in slices:
                yield work if may_lead and search.is_leading else work._replace(standing="behind")
    except Contradiction:
        ledger.post(Bound(math.inf, ledger.scope, "intervals"))


METHOD = Method("linear", "Plans and bounds for linear and convex models, by branch and cut", _declines, _work)
