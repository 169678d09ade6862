"""Write a proof of a result, and check one."""

import gzip
import json
import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from momentsdp import checker
from momentsdp.api.naming import Plan, named_plan
from momentsdp.checker.certificate import FORMAT, VERSION
from momentsdp.checker.data import ADVICE
from momentsdp.checker.verdict import objective_of, verdict_on
from momentsdp.errors import FormatError, ModelError, OptionError, quote
from momentsdp.frontend.loading import load
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.passes.pipeline import means_the_equation
from momentsdp.frontend.python_model import Model, source_of
from momentsdp.options import require_number
from momentsdp.resources import Clock
from momentsdp.textio.atomic import PathLike, replacing, require_writable
from momentsdp.textio.outputs import require_apart, require_named_as
from momentsdp.version import __version__

Listener = Callable[[str], None]
READ_BY_US = "The checker does not take this model file as it stands, so momentsdp read it for the checker."


def verify(
    model: Model | PathLike, path: PathLike, gap: float = 1e-4, progress: Listener | None = None
) -> checker.Verdict:
    """Check a certificate. The `status` is "optimal", "bounded", "infeasible", or "invalid" with a `message`.

    Args:
        model: A model file, which the checker reads itself where it can; or a `Model`, as `save` writes it.
        path: What `Result.save_certificate` wrote.
        gap: The relative gap that counts as optimal; absolute at an objective of 0.
        progress: Called with each place in the proof as the check reaches it.
    """
    require_number("gap", gap, 0, 1e300)
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        raise FormatError(f"there is no certificate {quote(path)}")
    if isinstance(model, str | os.PathLike):
        with suppress(checker.Unreadable):  # its reader takes only plain files
            return checker.verify(Path(model), Path(path), gap, progress)
    source = source_of(load(model) if isinstance(model, str | os.PathLike) else model)
    try:
        verdict = checker.verify(to_document(source, as_written=True), Path(path), gap, progress)
    except checker.Unreadable as error:
        raise ModelError(str(error)) from None
    was_refused = isinstance(model, str | os.PathLike) and os.path.isfile(model) and verdict.status != "invalid"
    return verdict._replace(message=READ_BY_US) if was_refused else verdict


def require_certificate_name(path: PathLike) -> None:
    require_writable(path)
    require_named_as(str(path)[:-3] if str(path).lower().endswith(".gz") else path, "JSON")


def save_certificate(
    result: Any,
    source: Source | None,
    inputs: Any,
    path: PathLike,
    gap: float,
    seconds: float,
    progress: Listener | None,
) -> checker.Verdict:
    from momentsdp.proving.policy import prove_policy
    from momentsdp.proving.search import prove

    require_number("gap", gap, 0, 1e300)
    require_number("time_limit", seconds, 0, math.inf)
    if source is None:
        raise OptionError("a certificate is for the result of `solve` or `recover`")
    require_apart([path], inputs)
    require_certificate_name(path)
    clock, document, sign = Clock(seconds), to_document(source, as_written=True), -1 if source.maximize else 1
    content: dict[str, Any] = {"format": FORMAT, "version": VERSION, "generator": f"momentsdp {__version__}"}
    content |= {"substeps": result.substeps} if result.substeps else {}
    content |= {"integrator": result.integrator} if means_the_equation(source) and result.integrator != "rk4" else {}
    plan = named_plan(result._problem, result._trajectory) if result.plan else {}
    try:
        if source.needs_policy:
            notes, (cost, bound, proof) = list[str](), prove_policy(document, content, clock, progress)
        else:
            cost, notes = _add_plan(content, document, plan, result.objective)
            claimed = (
                math.inf
                if result.status == "infeasible"
                else -math.inf
                if result.bound is None
                else sign * result.bound
            )
            aims = math.inf if cost is None else float(cost), claimed, gap
            bound, proof = prove(document, content, plan, *aims, clock, progress)
    except checker.Unreadable as error:
        finite = " Under chance, one needs finite states, controls and noises." * source.needs_policy
        raise ModelError(f"no certificate can be written: {str(error).removesuffix(' ' + ADVICE)}{finite}") from None
    text = json.dumps(content | proof, separators=(",", ":"), allow_nan=False).encode() + b"\n"
    with replacing(path) as stream:
        stream.write(gzip.compress(text, 6, mtime=0) if str(path).lower().endswith(".gz") else text)
    verdict = verdict_on(cost, bound, sign, gap, result.substeps)
    if verdict.status == "bounded":
        proved = "no bound" if verdict.bound is None else f"only the bound {verdict.bound:.10g}"
        notes.append(f"The certificate proves {proved}.")
    return verdict._replace(message=" ".join(notes))


def _add_plan(
    content: dict[str, Any], document: dict[str, Any], plan: Plan, objective: float | None
) -> tuple[Any, list[str]]:
    """Returns its cost as the checker finds it. The states go in only where the controls alone follow no plan."""
    if not plan:
        return None, []
    cause = ""
    for parts in ({"plan": plan}, {"plan": plan, "states": plan}):
        try:
            cost = objective_of(document, content | parts)
        except checker.Invalid as error:
            cause = cause or str(error)
            continue
        if "states" in parts or math.isclose(abs(float(cost)), abs(objective or 0), rel_tol=1e-6):
            content |= parts
            return cost, []
    return None, [f"The plan is left out, since the checker does not accept it: {cause}."]
