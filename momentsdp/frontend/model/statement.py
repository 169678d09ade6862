"""A finished, checked model: scalar states with a next value, as nodes of the stage program. Later layers start here.

Single-valued parameters and tables are constants inside the nodes. The inputs are the variables' `names`, the keys of
`series`, and t. A name that holds `HELPER_MARK` is one that a pass added; users never see it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from momentsdp.arithmetic.nodes import ONE, ZERO, Node
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arrays import Floats, Ints
from momentsdp.frontend.model.stage_index import StageIndex

HELPER_MARK = "'"
BEGUN = "begun()" + HELPER_MARK
"""In a model without an end, the state that is 0 at t = 0 and 1 afterwards."""


def is_helper(name: str) -> bool:
    return HELPER_MARK in name and not name.endswith("]")  # an element's name may have an apostrophe


@dataclass(frozen=True)
class Formula:
    """An expression, with the key and the text under which the user wrote it."""

    key: str
    text: str
    expr: Node

    @property
    def in_words(self) -> str:
        return f"{self.key}: {' '.join(self.text.split())}"


@dataclass(frozen=True)
class Constraint(Formula):
    """`expr == 0` or `expr >= 0`."""

    equality: bool


@dataclass(frozen=True, eq=False)
class Interval:
    """Bounds at each stage: the nearest floats to the exact ones, and infinite where there is none.

    `exact` has the two ends as formulas in the series and t; None where the floats' own decimals are meant. `integer`
    marks an integer range with an open end, which `Problem` bounds and turns into `FiniteSets`.
    """

    lower: Floats
    upper: Floats
    exact: tuple[Node | None, Node | None] = (None, None)
    integer: bool = False


@dataclass(frozen=True)
class Circle:
    """Any angle."""


@dataclass(frozen=True, eq=False)
class FiniteSets:
    """The distinct sets of a variable, and which one each stage uses.

    A set is a non-empty (members, components) array, sorted and without repeats. `written` has the exact value of each
    entry that is not its float's own shortest decimal, as in `Numbers`.
    """

    sets: Sequence[Floats]
    index: Ints
    written: Mapping[float, Node] = field(default_factory=dict)

    def at(self, stage: int) -> Floats:
        return self.sets[self.index[stage]]


@dataclass(frozen=True, eq=False)
class Variable:
    """A control (N stages) or a state (N + 1). Only a set of vectors has more than one of `names`."""

    name: str
    names: tuple[str, ...]
    domain: Interval | Circle | FiniteSets
    angle: bool

    @property
    def finite(self) -> bool:
        return isinstance(self.domain, FiniteSets)


@dataclass(frozen=True, eq=False)
class State(Variable):
    """`initial` is a constant in the domain at t = 0. Where an `integrated` next is undefined, there is no move."""

    initial: Node
    next: Formula
    integrated: bool = False


@dataclass(frozen=True, eq=False)
class Dwell:
    """Limits on how a finite control may switch, as a fact for methods that have their own way to keep them.

    `stays` maps a value to the least length of a run of it. `before` is the value before t = 0, if one was given, and
    `held` for how many stages it has lasted (infinite if for ever). The counters `states` and the `constraints` enforce
    all this in the statement, and nothing else reads them.
    """

    control: str
    stays: Mapping[float, int]
    max_switches: int | None
    before: tuple[float, ...] | None
    held: float
    states: tuple[str, ...]
    constraints: tuple[Constraint, ...]


Odds = Floats | tuple[Node, ...]
"""The probability of each member of a set: positive numbers, or formulas that are still to be divided by their sum."""


@dataclass(frozen=True, eq=False)
class Noise:
    """The fact that chance picks this one of the controls. A finite one has `odds` for each of its sets.

    A continuous one is a standard normal, or uniform on [-1, 1], moved and stretched by the constants in `location`.
    Where the user's own numbers are not constant it stays standard, and `stands_for` has the user's name and them.
    The formulas of a law that `is_named` are accurate however small they are. One that `is_start` is drawn only once.
    """

    key: str
    variable: Variable
    is_seen: bool
    odds: tuple[Odds, ...] = ()
    location: tuple[Node, Node] = (ZERO, ONE)
    is_normal: bool = False
    is_named: bool = False
    is_start: bool = False
    stands_for: tuple[str, Node, Node] | None = None

    @property
    def reads(self) -> frozenset[str]:
        return frozenset().union(*(one.names for odds in self.odds if isinstance(odds, tuple) for one in odds))


@dataclass(frozen=True, eq=False)
class Statement:
    """The fields from `step` on are the way back through the passes.

    A series has N + 1 entries; the last is NaN if the user gave only N, in which case nothing at stage N uses it.
    `constants` and `tables` are the user's data as floats, for pictures.

    A start that is chosen is a helper control, `starts[state]`. It has the state's first domain at t = 0 and a single
    value afterwards; the formulas read where(t == 0, that control, the state), and the state's own `initial` is a
    placeholder, its only value at t = 0. `designs` are such states that never change: the user's `[variables]`.
    `periodic[state]` is the terminal constraint that closes its cycle. `memory[(name, k)]` is the state that holds
    previous(name, k). `shown` has the user's own names, in the order of a plan.
    `labels` says what their values are called.
    """

    name: str
    horizon: int
    maximize: bool
    constants: Mapping[str, float]
    series: Mapping[str, Numbers]
    tables: Mapping[str, Floats]
    states: tuple[State, ...]
    controls: tuple[Variable, ...]
    stage_cost: Formula
    terminal_cost: Formula
    constraints: tuple[Constraint, ...]
    terminal_constraints: tuple[Constraint, ...]
    step: Node | None = None
    substeps: int = 1
    starts: Mapping[str, str] = field(default_factory=dict)
    designs: tuple[str, ...] = ()
    periodic: Mapping[str, Constraint] = field(default_factory=dict)
    memory: Mapping[tuple[str, int], str] = field(default_factory=dict)
    dwells: tuple[Dwell, ...] = ()
    integrator: str | None = None
    index: StageIndex | None = None
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    noises: tuple[Noise, ...] = ()
    discount: Node = ONE
    is_endless: bool = False
    stages: "tuple[Statement, Statement] | None" = None
    """For dynamic programming, where a policy is needed: see `passes/chance.py`. Only there are costs undiscounted."""

    @property
    def needs_policy(self) -> bool:
        return bool(self.noises) or self.is_endless

    def when(self, stage: int) -> str:
        label = self.index.at(stage) if self.index else None
        return f"stage {stage}" + f" ({label})" * bool(label)

    @property
    def shown(self) -> list[str]:
        names = [name for one in (*self.states, *self.controls) for name in one.names if not is_helper(name)]
        return [*(name for name in names if name not in self.designs), *self.designs]
