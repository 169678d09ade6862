"""Relaxations of rising order. With finite controls they give the sweep its value bounds; else plans and a tree."""

from momentsdp.engine.method import Method, Slices, Work
from momentsdp.lowering.choice import takes_over
from momentsdp.options import Options
from momentsdp.problem.choices import can_list
from momentsdp.problem.problem import Problem
from momentsdp.proof.ledger import Ledger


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
    from momentsdp.methods.moments.branching import Brancher

    ledger.clock.count(libraries=1)
    brancher = Brancher(ledger, is_asked)
    brancher.find_first_plans()
    yield from brancher.slices()


METHOD = Method(
    "moments",
    "Value bounds and plans, from the moment hierarchy and branching on it",
    _declines,
    _work,
    for_a_policy=f"{__package__}.chance",
)
