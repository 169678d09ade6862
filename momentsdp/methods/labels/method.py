"""Ever wider searches on labels, under ever better prices and tables."""

import math
from itertools import islice

import numpy as np

from momentsdp.engine.beam import traced
from momentsdp.engine.method import Declined, Method, Slices, Work
from momentsdp.methods.labels.core import Core
from momentsdp.methods.labels.search import Search
from momentsdp.methods.labels.table import table_of
from momentsdp.options import Options
from momentsdp.problem.choices import can_list
from momentsdp.problem.problem import Problem
from momentsdp.proof.claims import Bound, Scope
from momentsdp.proof.ledger import INTERVALS, Ledger
from momentsdp.resources import memory_budget

LONGEST_HORIZON = 1000
FIRST_WIDTH, GROWTH, PATHS_TRIED = 250, 5, 4
# Edges of a stage: in the first table, which also sets the prices, and at most.
FIRST_EDGES, MOST_EDGES = 70_000, 2_000_000
FIRST_ROUNDS = 40
MOST_MEMORY = 2**30


def _declines(problem: Problem, options: Options) -> str | None:
    if not can_list(problem) or any(one.integrated for one in problem.states):
        return "a control is continuous or has too many values, or a state has a rate"
    return None if 1 < problem.horizon <= LONGEST_HORIZON else f"it is for 2 to {LONGEST_HORIZON:,} stages"


def _work(problem: Problem, ledger: Ledger) -> Slices:
    yield Work(0.01)
    clock = ledger.clock
    with clock.phase("compile"):
        core = Core(problem, clock)
        first = table = table_of(core, FIRST_EDGES)
    if not (core.flags or table):
        raise Declined("its keys have too many values")
    prices, width, edges, rounds, steps = np.zeros(len(core.columns)), FIRST_WIDTH, FIRST_EDGES, FIRST_ROUNDS, None
    widest = min(MOST_MEMORY, memory_budget()) // (8 * problem.horizon + 150 * (core.problem.state_count + 6))
    while True:
        began = clock.work
        with clock.phase("search"):
            search = Search(core, table, table.values(prices) if table else None, ledger.subsolutions[INTERVALS])
            floor = _search(ledger, search, width)
        if floor > ledger.pruning_level or floor == math.inf or width >= widest or ledger.is_closed:
            return
        yield Work(clock.work - began, standing="leading" if ledger.tallies["labels"].plans else "usual")
        with clock.phase("search"):
            if first and ledger.incumbent:
                steps = steps or first.prices(prices, ledger.cost)
                *_, prices = prices, *islice(steps, rounds)
            if first and edges < MOST_EDGES and (not core.flags or width > FIRST_WIDTH) and core.sides.any():
                table = table_of(core, edges := min(GROWTH * edges, MOST_EDGES))
        width, rounds = min(GROWTH * width, widest), 2 * rounds


METHOD = Method("labels", "Plans and proofs for orderings and resources, by label setting", _declines, _work)


def _search(ledger: Ledger, search: Search, width: int) -> float:
    """Returns the least score that the width cut off."""
    cutoff = ledger.pruning_level
    found = search.run(width, cutoff)
    for end in np.argsort(found.totals, kind="stable")[:PATHS_TRIED]:
        controls = traced(found.trail, lambda stage: search.core.options(stage).controls, int(end))
        if found.totals[end] > min(cutoff, np.finfo(float).max) or ledger.submit(controls):
            break
    ledger.post(Bound(min(found.floor, float(found.totals.min(initial=np.inf))), Scope(cutoff=cutoff), "search"))
    return found.floor
