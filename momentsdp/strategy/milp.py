"""The step for models that are linear, or convex quadratic, after exact rewriting."""

import math

from momentsdp.linear.builder import Contradiction
from momentsdp.linear.forms import NotLinear
from momentsdp.linear.rewriting import is_candidate, rewrite
from momentsdp.search.choices import can_list
from momentsdp.stages.envelope import reach_of
from momentsdp.strategy.run import Run
from momentsdp.strategy.step import WAIT, Step, Work

# Where the sweeps apply they go first for this long, and HiGHS then works beside them with a share of this thread.
SWEEPS_FIRST = 1.0
SHARE_BESIDE_SWEEPS, SHARE_ALONE = 0.5, 50.0
SECONDS_PER_COLUMN = 2e-4


def _work(run: Run) -> Work:
    problem = run.problem
    if not is_candidate(problem):
        return
    predicted = SECONDS_PER_COLUMN * problem.horizon * len(problem.names)
    yield predicted + SWEEPS_FIRST * SHARE_BESIDE_SWEEPS if can_list(problem) else 0.0
    from momentsdp.strategy.linear_search import LinearSearch

    box = reach_of(problem, run.clock).box
    while True:
        try:
            with run.clock.phase("compile"):
                model = rewrite(problem, box, run.clock.check)
            # A hole that a plan can reach is an error in the model, which the sweeps report.
            if not (model.has_holes and can_list(problem)):
                yield from LinearSearch(run, model).work()
            return
        except Contradiction:
            run.raise_bound(math.inf, "intervals")
            return
        except NotLinear:
            # An open integer range may close under the cost of a plan.
            if box is not reach_of(problem, run.clock).box or not any(_is_open_integer(run)):
                return
        while run.best is None:
            yield WAIT
        yield predicted
        box = run.envelope().box
        if box is reach_of(problem, run.clock).box:
            return


def _is_open_integer(run: Run) -> list[bool]:
    return [getattr(one.domain, "integer", False) for one in run.problem.variables]


STEP = Step("linear", _work, lambda run: SHARE_BESIDE_SWEEPS if can_list(run.problem) else SHARE_ALONE)
