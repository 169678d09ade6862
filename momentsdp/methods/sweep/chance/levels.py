"""Cut a round's formulas into levels, one for each variable that is drawn or chosen.

After each level only the values that later ones still read are kept, and points that agree in them are one. So two
independent noises cost the sum of their sizes, and not the product.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from momentsdp.arithmetic.nodes import ONE, ZERO, Node, add, rebuilt, variable, walk
from momentsdp.arithmetic.program import program_of
from momentsdp.frontend.algebra.affine import summands
from momentsdp.frontend.algebra.lattice import denominators, with_snaps
from momentsdp.frontend.model.statement import Noise, Variable
from momentsdp.problem.chance.dynamics import Dynamics

# Regrouping the sums of a longer program would take longer than it saves.
MOST_REGROUPED = 1500


class Level(NamedTuple):
    """Its formulas read the columns of the level before, and the `picked` variable. `limits` go by their place.

    The next level has the columns `kept` and `made`.
    """

    picked: Variable | None
    noise: Noise | None
    cost: Node
    limits: dict[int, Node]
    made: dict[str, Node]
    kept: list[str]


class Levels(NamedTuple):
    """`nexts` are formulas in the last columns. `lattices` has those of all columns."""

    levels: list[Level]
    nexts: list[Node]
    lattices: Mapping[str, int]


@lru_cache(maxsize=32)
def levels_of(dynamics: Dynamics, lattices: tuple[tuple[str, int], ...], is_told: bool) -> Levels:
    """If it `is_told` the seen noises, they are columns from the start."""
    order: list[tuple[Variable | None, Noise | None]] = [
        *((one.variable, one) for one in dynamics.seen if not is_told),
        *((one, None) for one in dynamics.controls),
        *((one.variable, one) for one in dynamics.unseen),
    ]
    order = order or [(None, None)]
    given = [*dynamics.state_names, *dynamics.seen_names * is_told]
    ranks = dict.fromkeys(given, -1) | {name: at for at, (one, _) in enumerate(order) if one for name in one.names}

    def rank(node: Node) -> int:
        return max((ranks.get(name, -2) for name in node.names), default=-2)

    cost, *limited = (one.expr for one in dynamics.written)
    terms = [factor * atom for atom, factor in summands(-cost if dynamics.problem.stated.maximize else cost).items()]
    roots = _regrouped([*limited, *terms], rank)
    limited, terms, count = roots[: len(limited)], roots[len(limited) :], len(dynamics.moved)
    nodes = walk(roots)
    last_read = {variable(name): at for at, (_, one) in enumerate(order) if one for name in one.reads & ranks.keys()}
    for reader, read in (*((rank(one), one.args) for one in nodes), *((max(rank(one), 0), [one]) for one in roots)):
        last_read |= {one: max(reader, last_read.get(one, 0)) for one in read if rank(one) > -2}
    last_read |= {one: len(order) for one in limited[:count] if rank(one) > -2}
    columns, known, levels = {variable(name): name for name in given}, dict(lattices), []
    for at, (picked, noise) in enumerate(order):
        live = [one for one, last in last_read.items() if rank(one) <= at < last]
        new = {
            one: one.payload if one.op == "input" else f"'{at}.{k}" for k, one in enumerate(live) if one not in columns
        }
        limits = {k: one for k, one in enumerate(limited) if max(rank(one), 0) == at}
        paid = add(*(one for one in terms if max(rank(one), 0) == at))
        paid, *found = with_snaps(_reading(columns, [paid, *limits.values(), *new]), known)
        made = dict(zip(new.values(), found[len(limits) :], strict=True))
        steps = denominators([*made.values()], known)
        known |= {name: steps[one] for name, one in made.items()}
        columns = {one: name for one, name in columns.items() if one in live}
        levels.append(Level(picked, noise, paid, dict(zip(limits, found, strict=False)), made, [*columns.values()]))
        columns |= new
    return Levels(levels, with_snaps(_reading(columns, limited[:count]), known), known)


def _reading(columns: Mapping[Node, str], roots: Sequence[Node]) -> list[Node]:
    done: dict[Node, Node] = {}
    for node in walk(roots):
        is_leaf = node.op == "input" or not node.names
        done[node] = (
            variable(columns[node])
            if node in columns
            else node
            if is_leaf
            else rebuilt(node, [done[one] for one in node.args])
        )
    return [done[one] for one in roots]


def _regrouped(roots: list[Node], rank: Callable[[Node], int]) -> list[Node]:
    """With each sum nested in the order in which its terms are known, so that one column holds all the early ones."""
    if len(program_of(tuple(roots))) > MOST_REGROUPED:
        return roots
    done: dict[Node, Node] = {}
    for node in walk(roots):
        if node.op == "add" and node.names:
            groups: dict[int, list[Node]] = {}
            for atom, factor in summands(node).items():
                groups.setdefault(max(rank(atom), -1), []).append(factor if atom is ONE else factor * done[atom])
            done[node] = ZERO
            for at in sorted(groups):
                done[node] = add(done[node], *groups[at])
        else:
            done[node] = rebuilt(node, [done[one] for one in node.args]) if node.names and node.args else node
    return [done[one] for one in roots]
