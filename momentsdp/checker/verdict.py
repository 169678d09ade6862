"""Put the plan and the proof together."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from flint import arb, ctx, fmpq

from .cells import Cells, Written
from .certificate import Invalid, Meter, leaves, read_certificate, require
from .chance import Graph, cost_and_bound
from .data import read_document
from .dual import Rows
from .horizon import Horizon, Ranges
from .integrators import INTEGRATORS
from .model import MOST_SUBSTEPS, Model
from .nodes import TIE_BITS
from .plan import cost_of
from .ranges import INFINITY, down, up

# Bits: for bounds, and in turn for a plan, until its tests are decided and its cost is known to a double.
BOUND_BITS, PLAN_BITS = 128, (256, 4096, TIE_BITS)
EXIT_STATUS = {"infeasible": 3, "invalid": 4}


class Verdict(NamedTuple):
    """In the model's own sense. For a differential equation it speaks of the model in these `substeps`."""

    status: str
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    substeps: int | None = None
    message: str = ""

    def rows(self) -> list[tuple[str, str]]:
        shown = [(key, value) for at, (key, value) in enumerate(self._asdict().items()) if at < 4 or value]
        return [(key, "null" if value is None else str(value).removesuffix(".0")) for key, value in shown]


def verify(
    model: Path | dict[str, Any], path: Path, gap: float = 1e-4, listener: Callable[[str], None] | None = None
) -> Verdict:
    """`model` is a model file, or what one holds. The `listener` is told each place as the check reaches it."""
    document = model if isinstance(model, dict) else read_document(model)
    try:
        with ctx.workprec(BOUND_BITS):
            return _judged(document, read_certificate(path), gap, Meter(listener))
    except Invalid as error:
        return Verdict("invalid", message=str(error))


def objective_of(document: dict[str, Any], certificate: dict[str, Any]) -> Any:
    """The plan's cost as a minimum."""
    for bits in PLAN_BITS:
        try:
            with ctx.workprec(bits):
                cost = cost_of(Model(document, certificate), certificate["plan"], certificate.get("states", {}))
                if type(cost) is fmpq or cost.rel_accuracy_bits() > 60 or bits == PLAN_BITS[-1]:
                    return arb(cost)
        except Invalid:
            if bits == PLAN_BITS[-1]:
                raise
    raise AssertionError


def _bound_at(horizon: Horizon, ranges: Ranges | None, leaf: dict[str, Any], cutoff: Any, place: str) -> Any:
    horizon.meter.at(place)
    if ranges is None:
        return INFINITY
    bounds = [ranges[horizon.cost][0]]
    if "dual" in leaf:
        bounds.append(Rows(horizon, ranges).bound(leaf["dual"], f"{place}.dual"))
    if "cells" in leaf:
        cells = Cells(horizon, ranges, leaf["cells"].get("listed", []), cutoff)
        for at, layer in enumerate(leaf["cells"].get("layers", [])):
            bounds.append(cells.layer(list(map(Written, layer)), f"{place}.cells.layers[{at}]"))
    return max(bounds)


def bound_of(model: Model, certificate: dict[str, Any], meter: Meter) -> Any:
    if "leaves" not in certificate:
        return -INFINITY
    splits, evidence = certificate.get("splits", [None]), certificate["leaves"]
    require(splits.count(None) == len(evidence), "cover", "leaves", "there must be one for each leaf of the splits")
    cutoff, horizon = arb(certificate.get("cutoff", math.inf)), Horizon(model, certificate.get("degree", 2), meter)
    parts: Any = enumerate(
        zip(leaves(splits, horizon.ranges(cutoff), horizon.halves, "splits"), [*evidence, {}], strict=False)
    )
    return min([cutoff, *(_bound_at(horizon, part, leaf, cutoff, f"leaves[{at}]") for at, (part, leaf) in parts)])


def _judged(document: dict[str, Any], certificate: dict[str, Any], gap: float, meter: Meter) -> Verdict:
    require(0 < certificate.get("substeps", 1) <= MOST_SUBSTEPS, "reference", "substeps", "they are out of range")
    require(certificate.get("integrator", "rk4") in INTEGRATORS, "reference", "integrator", "it is unknown")
    model = Model(document, certificate)
    if model.needs_policy:
        cost, bound = cost_and_bound(Graph(model, meter), certificate) if "values" in certificate else (None, -INFINITY)
        return verdict_on(cost, bound, model.sign, gap, model.substeps)
    cost = objective_of(document, certificate) if "plan" in certificate else None
    return verdict_on(cost, bound_of(model, certificate, meter), model.sign, gap, model.substeps)


def verdict_on(cost: Any, bound: Any, sign: int, gap: float, substeps: int | None) -> Verdict:
    nearest = float(bound)
    nearest = nearest if nearest <= bound else math.nextafter(nearest, -math.inf)
    shown = sign * nearest + 0.0 if math.isfinite(nearest) else None
    if cost is None:
        return Verdict("infeasible" if bound == INFINITY else "bounded", None, shown, None, substeps)
    size = down(abs(cost)) if cost != 0 else arb(1)
    require(
        not bound - cost > max(gap, 1e-4) * size, "undercut", "plan", "no plan that keeps the constraints is as good"
    )
    apart = max(float(up((cost - bound) / size)), 0.0)
    figures = sign * float(cost) + 0.0, shown, apart if math.isfinite(apart) else None, substeps
    return Verdict("optimal" if apart <= gap else "bounded", *figures)
