"""A model's relaxation as an object: to write, solve, explain or hand to PICOS."""

import time
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from momentsdp.api.bound_result import BoundResult, Solution
from momentsdp.api.integration import Integration
from momentsdp.api.naming import named_means, named_weights
from momentsdp.arrays import Floats
from momentsdp.compiler import Compilation
from momentsdp.frontend.inputs import files_read
from momentsdp.frontend.model.summary import aligned_text, html_table
from momentsdp.frontend.python_model import Model, source_of
from momentsdp.options import TIGHTENINGS, Options, require_choice
from momentsdp.portfolio.bounding import certify, tightenings
from momentsdp.reports import tables
from momentsdp.resources import Clock, TimeUp
from momentsdp.status import Status
from momentsdp.textio.atomic import PathLike
from momentsdp.textio.outputs import require_apart
from momentsdp.textio.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from momentsdp.api.export import Export
    from momentsdp.conic.rewrite import Rewrite


class Affine(NamedTuple):
    """coefficients @ x + constant, in the unknowns x of `to_picos` and `to_cvxpy`. Call it on their x."""

    coefficients: Floats
    constant: float

    def __call__(self, x: Any) -> Any:
        is_picos = type(x).__module__.startswith("picos")
        return (x.T * self.coefficients if is_picos else self.coefficients @ x) + self.constant


def relax(
    model: Model,
    kind: str = "auto",
    form: str | None = None,
    order: int | None = None,
    sparsity: str = "auto",
    tighten: str = "auto",
    finite: str = "auto",
) -> "SDP":
    """Lower a model to a sparse block-diagonal SDP, whose optimum bounds the cost of every plan.

    Args:
        model: The model.
        kind: "marginal", "joint", "linear" or "condensed". "auto" is the marginal relaxation where it applies and no
            order is given; else the joint one, or a rewriting if that is too large for CSDP.
        form: Of the marginal relaxation: "literal", "reduced" (the default) or "diagonal".
        order: Of the joint relaxation: its moments go up to twice this degree. By default, the lowest that holds a
            polynomial model exactly; for any other model 2, or 1 if that would be slow.
        sparsity: Inside a stage: "auto", "none", "cliques" or "terms".
        tighten: What may go into the SDP besides the model: "none", "ranges" that every plan keeps, what the "cutoff"
            of a known plan implies, or "auto".
        finite: Whether to "list" the values of finite variables, or to hold their "moments"; or "auto".

    Example:
        >>> import momentsdp as ms
        >>> sdp = ms.relax(ms.load("inventory-12"))
        >>> print(sdp.kind, round(sdp.solve().certified))
        marginal 112
    """
    return SDP(model, Options(kind, order, form, sparsity=sparsity, finite=finite), Clock(), tighten)


def bound(model: Model, options: Options, tighten: str = "auto") -> BoundResult:
    """`relax` and `SDP.solve` under one time limit."""
    from momentsdp.backends.registry import find_solver

    clock = Clock(options.time_limit)
    find_solver(options.solver, options.solver_options)
    try:
        return SDP(model, options, clock, tighten)._solve(options, clock)
    except TimeUp:
        kind = "joint" if options.relaxation == "auto" else options.relaxation
        message = "The time limit was reached while compiling."
        failed = Status.FAILED, kind, options.order, None, options.solver, clock.seconds(), message
        return BoundResult(*failed, substeps=Integration(source_of(model)).substeps)


class SDP:
    """A relaxation, compiled. `relax` makes one."""

    def __init__(self, model: Model, options: Options, clock: Clock, tighten: str = "auto") -> None:
        require_choice("tighten", tighten, TIGHTENINGS)
        began = time.perf_counter()
        self._source, self._sparsity = source_of(model).copy(), options.sparsity
        integration = Integration(source_of(model))
        self._substeps, self._message = integration.substeps, integration.complaint()
        self._compiled = Compilation(
            integration.statement, options, clock, lambda one: tightenings(one, options, clock, tighten)
        )
        self._relaxation, self._problem = self._compiled.relaxation, self._compiled.tightened.problem
        self._message = f"{self._message} {self._compiled.tightened.note}".strip()
        self._program = self._relaxation.program
        self._compile_seconds = time.perf_counter() - began

    @property
    def kind(self) -> str:
        return self._relaxation.kind

    @property
    def form(self) -> str | None:
        return self._relaxation.form

    @property
    def order(self) -> int | None:
        return self._relaxation.order

    @property
    def tighten(self) -> str:
        """What is in it besides the model: "none", "ranges" or "cutoff"."""
        return self._compiled.tightened.level

    @property
    def cutoff(self) -> float | None:
        """It holds the plans that are at least as good as this; None if it holds them all."""
        return self._problem.in_model_sense(self._compiled.tightened.cutoff)

    @property
    def substeps(self) -> int | None:
        """The integrator's steps in a stage; None for a model without a `step`."""
        return self._substeps

    @property
    def message(self) -> str:
        """Says so if the model's own substeps are too coarse; else empty."""
        return self._message

    @property
    def block_sizes(self) -> list[int]:
        """The size of each semidefinite block."""
        return self._program.blocks.tolist()

    @property
    def sizes(self) -> dict[str, Any]:
        """Counts of variables, equalities, inequalities and non-zeros, and of the blocks of each size."""
        program = self._program
        sizes, counts = np.unique(program.blocks, return_counts=True)
        return {
            "variables": program.variables,
            "equalities": program.equalities,
            "inequalities": program.inequalities,
            "blocks": [{"size": int(size), "count": int(count)} for size, count in zip(sizes, counts, strict=True)],
            "nonzeros": int(program.matrix.nnz),
        }

    def write(self, path: PathLike) -> None:
        """Write `.dat-s`, `.cbf` or `.mat` (`.gz` may follow the first two), and `path.map.json` for `recover`."""
        self.export(path)

    def export(self, path: PathLike, solver: str = "auto") -> "Export":
        """`write`, and tell what was written.

        Args:
            path: The file.
            solver: The file is laid out for CSDP, unless this is "dsdp".

        Returns:
            `m`, the file's unknowns; `parameters`, the file that was written for `sdpa -p`, or None; and a `message`.
        """
        from momentsdp.api.export import export

        return export(path, self._source, self._compiled, self._sparsity, solver)

    def solve(
        self, solver: str = "auto", time_limit: float | None = None, solver_options: Mapping[str, Any] | None = None
    ) -> BoundResult:
        """Solve the program, check the answer, and certify a bound.

        Args:
            solver: "auto", a name from `momentsdp solvers`, or "csdp=PATH" for a program that is called like that one.
            time_limit: In seconds.
            solver_options: Passed to the solver, by its own names.

        Example:
            >>> import momentsdp as ms
            >>> print(ms.relax(ms.load("inventory-12")).solve("clarabel", solver_options={"max_iter": 50}).status)
            optimal
        """
        return self._solve(
            Options(solver=solver, time_limit=time_limit, solver_options=solver_options), Clock(time_limit)
        )

    @cached_property
    def _full_rank(self) -> "Rewrite":
        from momentsdp.conic.rewrite import full_rank_form

        return full_rank_form(self._program)

    def to_picos(self) -> Any:
        """A `picos.Problem` with the same optimum, in the model's sense, over one vector variable "x"."""
        from momentsdp.backends.picos import to_picos

        return to_picos(self._full_rank.program)

    def to_cvxpy(self) -> Any:
        """The same as a `cvxpy.Problem`."""
        from momentsdp.backends.cvxpy import to_cvxpy

        return to_cvxpy(self._full_rank.program)

    def moment(self, expression: Any, t: int = 0, part: int | None = None) -> Affine:
        """The pseudo-expectation of a polynomial at stage t, as an affine function of the unknowns.

        Example:
            >>> import momentsdp as ms
            >>> sdp = ms.relax(ms.load("inventory-12"))
            >>> problem = sdp.to_picos()
            >>> limit = problem.add_constraint(sdp.moment("p", 0)(problem.get_variable("x")) >= 2)
        """
        from momentsdp.api.moments import StageMoments
        from momentsdp.api.symbols import Symbols

        moments = StageMoments(Symbols(self._source, self._problem, t), self._relaxation.legend)
        row, step = moments.integral(expression, part).toarray()[0], self._full_rank.as_one_step(self._program)
        return Affine(step.basis.T @ row[1:], float(row[0] + row[1:] @ step.origin))

    def explain(self, latex: bool = False) -> str:
        """The three steps for this model (polynomials, moments, matrices) and the sizes of the SDP."""
        from momentsdp.reports.explanation import explain
        from momentsdp.reports.typesetting import as_latex, as_text

        sections = explain(self._relaxation, self._source, self.sizes, self._compiled.tightened.in_words)
        return (as_latex if latex else as_text)(sections)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the block structure, and save it if a path is given."""
        from momentsdp.reports.structure_plot import plot_structure

        require_apart([path], files_read(self._source))
        return plot_structure(self._relaxation, self._title, path)

    @property
    def _title(self) -> str:
        return f"{self._source.name or 'SDP'}: {self._relaxation.title}"

    def __repr__(self) -> str:
        return aligned_text(printable(self._title), tables.size_summary(self.sizes))

    def _repr_html_(self) -> str:
        return html_table(self._title, tables.size_summary(self.sizes))

    def _solve(self, options: Options, clock: Clock) -> BoundResult:
        from momentsdp.conic.accuracy import dimacs_errors
        from momentsdp.proof.outcome import Outcome

        problem, relaxation = self._problem, self._relaxation
        try:
            outcome, lowest = certify(relaxation, self._compiled.tightened, options, clock)
        except TimeUp:
            outcome, lowest = Outcome(Status.FAILED, options.solver, message="The time limit was reached."), -np.inf
        found: dict[str, Any] = {"iterations": outcome.answer.solution.iterations if outcome.answer else None}
        if outcome.x is not None and outcome.answer:
            read, (x, dual) = outcome.answer.relaxation, (outcome.answer.solution.x, outcome.answer.solution.dual)
            assert x is not None and dual is not None
            moments = read.moments(x)
            means = named_means(problem, np.nan_to_num(moments.means))
            found["weights"], found["supports"] = named_weights(problem, moments.weights)
            stages = 2 if problem.stated.is_endless else None
            found["means"] = {name: row[:stages] for name, row in means.items() if name not in read.eliminated}
            found |= {
                "dimacs": dimacs_errors(read.program, x, dual),
                "_solution": Solution(self._source, read, x, dual),
            }
        phases = {**clock.seconds(), "compile": self._compile_seconds}
        phases["total"] = sum(seconds for phase, seconds in phases.items() if phase != "total")
        return BoundResult(
            *(outcome.status, self.kind, self.order, self.form, outcome.solver, phases),
            message=f"{outcome.message} {self._message}".strip(),
            value=problem.in_model_sense(outcome.value),
            certified=problem.in_model_sense(lowest),
            largest_block=int(self._program.blocks.max(initial=1)),
            substeps=self._substeps,
            tighten=self.tighten,
            cutoff=self.cutoff,
            **found,
        )
