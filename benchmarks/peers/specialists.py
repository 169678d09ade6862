"""Programs written for one model each, as its owner would. Each takes the model file and returns the cost."""

import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.common import NotApplicable

DIDP_SECONDS = 60


def forecast(path: Path) -> dict[str, Any]:
    sources = tomllib.loads(path.read_text())["parameters"]
    sheet = np.genfromtxt(path.parent / next(iter(sources.values()))["csv"], delimiter=",", names=True)
    return {name: sheet[source["column"]] for name, source in sources.items()}


def battery(price: Any, load: Any) -> float:
    """HiGHS, on the charge, the discharge, what is bought, and the stored energy."""
    from scipy import optimize, sparse

    one, none = sparse.eye_array(len(price)), sparse.csr_array((len(price), len(price)))
    stored = sparse.hstack([-0.95 * one, one / 0.95, none, one - sparse.eye_array(len(price), k=-1)])
    cost = np.concatenate([0.06 + 0 * price, -0.04 + 0 * price, price - 0.06, 0 * price])
    ends = np.repeat([[0, 5], [0, 5], [0, np.inf], [1, 10]], len(price), axis=0)
    bought, first = sparse.hstack([one, -one, -one, none]), 5.0 * (np.arange(len(price)) == 0)
    return optimize.linprog(cost, bought, -load, stored, first, ends).fun + 0.06 * load.sum()


def heat_pump(price: Any, ambient: Any, demand: Any, hours: float, dwell: int, points: int, start: float = 45) -> float:
    """Backward recursion in NumPy, by level and stages still to wait; then the plan that follows it."""
    levels, grid, far = np.array([0, 1.5, 3]), np.linspace(40, 60, points), 1e9

    def heated(t: int, tank: Any, power: Any) -> Any:
        heat = 0.45 * (tank + 278.15) / (tank + 10 - ambient[t]) * power - demand[t] - 0.005 * (tank - 18)
        return tank + hours / 1.16 * heat

    def worth(t: int, tank: Any, level: int, wait: int) -> Any:
        return hours * price[t] * levels[level] + np.interp(tank, grid, values[t + 1, level, wait], far, far)

    values = np.empty((len(price) + 1, 3, dwell, points))
    values[-1] = -0.08 * 1.16 * (grid - 40)
    for t in reversed(range(len(price))):
        after = heated(t, grid, levels[:, None])
        by_wait = np.array([[worth(t, after[level], level, wait) for wait in range(dwell)] for level in range(3)])
        values[t, :, 1:], values[t, :, 0] = by_wait[:, :-1], np.minimum(by_wait[:, 0], by_wait[:, -1].min(axis=0))
    tank, level, wait, cost = start, 0, 0, 0.0
    for t in range(len(price)):
        moves = [(level, max(wait - 1, 0)), *((other, dwell - 1) for other in range(3) if other != level and not wait)]
        level, wait = min(moves, key=lambda move: worth(t, heated(t, tank, levels[move[0]]), *move))
        tank, cost = heated(t, tank, levels[level]), cost + hours * price[t] * levels[level]
    return cost - 0.08 * 1.16 * (tank - 40)


def _proved(model: Any) -> float:
    import didppy

    found = didppy.CABS(model, time_limit=DIDP_SECONDS, quiet=True).search()
    if not found.is_optimal:
        raise NotApplicable(f"no proof in {DIDP_SECONDS} s; its plan costs {found.cost}")
    return found.cost


def tour(d: Any, opens: Any, closes: Any) -> float:
    """didppy's CABS, with dominance on the clock, a test that each customer can be reached, and the shortest arcs."""
    import didppy as dp

    model, count, shortest = dp.Model(), len(d), np.array(d)
    for via in range(count):
        shortest = np.minimum(shortest, shortest[:, via, None] + shortest[via])
    places = model.add_object_type(number=count)
    left, here = model.add_set_var(places, list(range(1, count))), model.add_element_var(places, 0)
    clock, arcs, least = (
        model.add_int_resource_var(0, True),
        model.add_int_table(d),
        model.add_int_table(shortest.tolist()),
    )
    for to in range(1, count):
        effects = [(left, left.remove(to)), (here, to), (clock, dp.max(clock + arcs[here, to], opens[to]))]
        allowed = [left.contains(to), clock + arcs[here, to] <= closes[to]]
        model.add_transition(dp.Transition(f"{to}", arcs[here, to] + dp.IntExpr.state_cost(), allowed, effects))
        model.add_state_constr(~left.contains(to) | (clock + least[here, to] <= closes[to]))
    model.add_base_case([left.is_empty()], arcs[here, 0])
    apart = np.array(d) + 10**6 * np.eye(count, dtype=int)
    into, out = (model.add_int_table(apart.min(axis=axis).tolist()) for axis in (0, 1))
    model.add_dual_bound(into[left] + into[0])
    model.add_dual_bound(out[left] + out[here])
    return _proved(model)


def lateness(length: Any, weight: Any, due: Any) -> float:
    """didppy's CABS on the set of jobs that are done, with Emmons's first rule of precedence."""
    import didppy as dp

    model, jobs = dp.Model(), range(len(length))
    kind = model.add_object_type(number=len(length))
    done, lengths = model.add_set_var(kind, []), model.add_int_table(length)
    for job in jobs:
        rank = [(length[one], -weight[one], due[one], one) for one in jobs]
        earlier = [one for one in jobs if rank[one] < rank[job] and weight[one] >= weight[job] and due[one] <= due[job]]
        allowed = [~done.contains(job), model.create_set_const(kind, earlier).issubset(done)]
        cost = weight[job] * dp.max(0, lengths[done] + length[job] - due[job]) + dp.IntExpr.state_cost()
        model.add_transition(dp.Transition(f"{job}", cost, allowed, [(done, done.add(job))]))
    model.add_base_case([done.len() == len(length)])
    model.add_dual_bound(0)
    return _proved(model)


def _on_tables(peer: Callable[..., float]) -> Callable[[Path], Callable[[], float]]:
    return lambda path: partial(peer, **tomllib.loads(path.read_text())["tables"])


# By model: the tool, and from the file a function that has its data already.
SPECIALISTS: dict[str, tuple[str, Callable[[Path], Callable[[], float]]]] = {
    "battery-year-linear": ("HiGHS", lambda path: partial(battery, **forecast(path))),
    "heat-pump-year": ("NumPy", lambda path: partial(heat_pump, **forecast(path), hours=1, dwell=2, points=801)),
    "tour-flags-20": ("didppy", _on_tables(tour)),
    "tour-windows-25": ("didppy", _on_tables(tour)),
    "lateness-25": ("didppy", _on_tables(lateness)),
}
