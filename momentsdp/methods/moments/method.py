"""Relaxations of rising order. With finite controls they give the sweep its value bounds; else plans and a tree."""

from contextlib import nullcontext

from momentsdp.engine.method import Method, Slices, Work
from momentsdp.local.candidates import LocalSolver, PlanFinder
from momentsdp.lowering.choice import takes_over
from momentsdp.options import Options
from momentsdp.problem.choices import can_list
from momentsdp.problem.problem import Problem
from momentsdp.proof.ledger import Ledger

# On so few stages the search for a first plan is short, and no bounding comes between.
FEW_STAGES = 200


def _declines(problem: Problem, options: Options) -> str | None:
    return "a stage has so many variables that it is relaxed by cliques" if takes_over(problem, options) else None


def _work(problem: Problem, ledger: Ledger) -> Slices:
    options = ledger.options
    if can_list(problem):
        is_asked = options.names_a_relaxation and not ledger.given
        yield Work(is_owed=is_asked)
        from momentsdp.methods.moments.finite import climb

        ledger.clock.count(libraries=1)
        yield from climb(ledger, is_asked)
        return
    is_asked = options.names_a_relaxation or options.all_plans  # only moments show several minimisers
    yield Work(is_owed=is_asked)
    with ledger.clock.unbroken() if problem.horizon <= FEW_STAGES else nullcontext():
        finder = PlanFinder(ledger, ledger.shared(LocalSolver).starts.box)
        finder.search_grid()
    yield Work(is_owed=is_asked or bool(ledger.given))
    from momentsdp.methods.moments.branching import Brancher

    ledger.clock.count(libraries=1)
    yield from Brancher(ledger, finder, is_asked).slices()


METHOD = Method(
    "moments",
    "Value bounds and plans, from the moment hierarchy and branching on it",
    _declines,
    _work,
    for_a_policy=f"{__package__}.chance",
)
