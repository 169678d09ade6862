"""The one method that is only for models that need a policy."""

from momentsdp.engine.method import Method, Slices
from momentsdp.problem.problem import Problem
from momentsdp.proof.ledger import Ledger


def _no_work(problem: Problem, ledger: Ledger) -> Slices:
    yield from ()


METHOD = Method(
    "cuts",
    "Policies and bounds for linear models under chance, from cuts",
    lambda problem, options: "the model has no noise, and has an end",
    _no_work,
    for_a_policy=f"{__package__}.passes",
)
