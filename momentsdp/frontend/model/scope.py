"""What each name of a model stands for: parameters, tables, definitions, variables and their elements."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from momentsdp.arithmetic.nodes import ONE, STAGE, Node, named, substitute, variable
from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.broadcasting import NODE_COST, Value, array_of, shape_of
from momentsdp.frontend.language.constants import whole_value
from momentsdp.frontend.language.elaboration import Elaborator
from momentsdp.frontend.language.forecast import Forecast
from momentsdp.frontend.language.limits import BadExpression
from momentsdp.frontend.language.printer import spoken_name, to_text
from momentsdp.frontend.language.syntax import CONDITIONS, Syntax, clauses_in, names_in
from momentsdp.frontend.model.data import Data
from momentsdp.frontend.model.declarations import LAWS, Declaration
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.statement import HELPER_MARK, Formula
from momentsdp.frontend.model.undefined import finite_value
from momentsdp.frontend.model.written import Given, Written, blamed_on, leaves
from momentsdp.textio.cells import label_among

# The kinds of input that each sort of formula may use. The user's own variables have their section as their kind.
CONSTANT: frozenset[str] = frozenset()
KNOWN_AHEAD = frozenset(["data", "variables"])
IN_A_CONTROLS_DOMAIN = KNOWN_AHEAD | {"seen"}
BEFORE_A_DRAW = KNOWN_AHEAD | {"states", "previous"}
AFTER_A_CHOICE = BEFORE_A_DRAW | {"seen", "controls"}
AT_A_STAGE = AFTER_A_CHOICE | {"noises"}
IN_A_TOTAL = AT_A_STAGE | {"start"}
AT_THE_END = BEFORE_A_DRAW | {"total", "peak", "start"}
RULES = {
    CONSTANT: "only numbers, tables and single-valued parameters go here",
    KNOWN_AHEAD: "this takes parameters, t and [variables]; put the rest in constraints",
    IN_A_CONTROLS_DOMAIN: "this takes parameters, t, [variables] and seen noises; put the rest in constraints",
    BEFORE_A_DRAW: "a noise that is seen is drawn before the controls are chosen and any other noise is known",
    AFTER_A_CHOICE: "a law may use the states, the controls and the seen noises, but no other noise",
    AT_A_STAGE: "total, peak and start stand in terminal_cost and terminal_constraints",
    IN_A_TOTAL: "total and peak take an expression of one stage",
    AT_THE_END: "there are no controls at t = N, and no noises",
}


def location_and_scale(numbers: Mapping[str, Node]) -> tuple[Node, Node]:
    if "sd" in numbers:
        return numbers["mean"], numbers["sd"]
    return (numbers["min"] + numbers["max"]) / 2, (numbers["max"] - numbers["min"]) / 2


def previous_name(name: str, lag: int) -> str:
    return (f"previous({name})" if lag == 1 else f"previous({name}, {lag})") + HELPER_MARK


def start_name(name: str) -> str:
    """The state that remembers a start. The control that chooses it has one mark less."""
    return f"start({name})" + 2 * HELPER_MARK


class Scope(Elaborator):
    """`kinds` has the kind of each input so far. `lags`, `starts` and `totals` say what the helpers stand for."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source = source
        self.kinds = {"t": "data"}
        self.owners: dict[str, Declaration] = {}
        self.lags: dict[str, tuple[str, int]] = {}
        self.starts: dict[str, str] = {}
        self.totals: dict[str, Formula] = {}
        self.standardised: dict[str, tuple[str, Node, Node]] = {}
        self._declared = {name: one for one in source.variables.values() for name in one.symbol_names}
        self._values: dict[str, Value] = {"t": STAGE, **{name: one.table for name, one in source.tables.items()}}
        self._written_out: dict[str, int] = {}
        self._total_names: dict[tuple[str, Node], str] = {}
        self._written = source.stage_cost

    def evaluate(self, given: Given) -> Any:
        """A node, or an array of them."""
        if isinstance(given, tuple):
            items = [self.evaluate(item) for item in given if item is not None]
            with blamed_on(next(leaves(given)).key.partition("[")[0], None):
                return self.workshop.stacked(items)
        self.begin(given)
        with blamed_on(given.key, given.text):
            return self.workshop.nodes(self.value(given.tree, {}))

    def formula(self, written: Written, allowed: frozenset[str]) -> Formula:
        """A scalar that uses only the allowed kinds of input."""
        value = self.evaluate(written)
        if shape_of(value) not in ((), (1,)):
            raise ModelError(
                f"{written.key}: expected one value, but {quote(written.text)} has the shape {value.shape}. "
                "It needs an index, or sum(...)"
            )
        return self.restricted(Formula(written.key, written.text, value[0] if shape_of(value) else value), allowed)

    def restricted(self, formula: Formula, allowed: frozenset[str]) -> Formula:
        if self.source.is_endless and "t" in formula.expr.names:
            cure = "an infinite horizon has no t; make a season a state"
            raise ModelError(f"{formula.key}: in {quote(formula.text)}, 't' cannot be used: {cure}")
        if wrong := [name for name in formula.expr.names if self.kinds[name] not in allowed]:
            culprit = quote(spoken_name(min(wrong)))
            raise ModelError(f"{formula.key}: in {quote(formula.text)}, {culprit} cannot be used: {RULES[allowed]}")
        return formula

    def count(self, formula: Formula, least: int) -> int:
        value = whole_value(formula.expr)
        if value is None or value < least:
            raise ModelError(f"{formula.key}: expected a whole number of at least {least}, not {quote(formula.text)}")
        return value

    def size(self, vector: Declaration) -> int:
        (given,) = leaves(vector.formulas["size"])
        size = self.count(self.formula(given, CONSTANT), 1)
        limits.require_within(given.key, "the number of variables", size + len(self.owners), limits.VARIABLES)
        limits.require_within(given.key, "size times horizon", size * self.source.horizon, limits.VARIABLES_BY_STAGES)
        return size

    def begin(self, written: Written) -> None:
        """Make ready to elaborate this text."""
        for name in written.names:
            if name not in self._values and name != "pi":
                self._require_known(name, written)
                self.resolved(name)
        self._written = written

    def require_room_for(self, formulas: Iterable[Written]) -> None:
        """Refuse at once if these and the definitions will pass the limit on operations."""
        shapes: dict[str, Any] = {name: shape_of(value) for name, value in self._values.items()}
        defined = [(name, one) for name, given in self.source.definitions.items() for one in leaves(given)]
        forecast, steps = Forecast(self, shapes.get), 0
        for name, written in (*defined, *(("", one) for one in formulas)):
            may_be_large = "for" in written.text or any(map(shapes.get, written.names))
            if name in self._values or not may_be_large:
                continue
            for clause in clauses_in([written.tree]):
                for needed in names_in(clause).keys() & written.names.keys() - {"pi"}:
                    self._require_known(needed, written)
                    self.resolved(needed)
            self._written = written
            with blamed_on(written.key, written.text):
                work = forecast.work(written.tree)
                steps += work.steps
                self.workshop.require_room(steps // NODE_COST)
            if written is self.source.definitions.get(name):
                shapes[name] = work.shape

    def resolved(self, name: str) -> Value:
        """What a name of the model stands for. Those that it needs come first, without recursion."""
        path = {} if name in self._values else {name: iter(self._needs(name))}
        while path:
            last = next(reversed(path))
            needed = next((one for one in path[last] if one not in self._values), None)
            if needed is None:
                self._values[last] = self._made(last)
                del path[last]
            elif needed in path:
                circle = [*list(path)[list(path).index(needed) :], needed]
                shown = " -> ".join(circle if len(circle) < 14 else [*circle[:6], "...", *circle[-6:]])
                key = next(leaves(self._given(needed))).key.partition("[")[0]
                raise ModelError(f"{key}: it is defined by itself, in a circle ({shown})")
            else:
                path[needed] = iter(self._needs(needed))
        return self._values[name]

    def _given(self, name: str) -> Given | None:
        if name in self._declared:
            one = self._declared[name]
            is_scaled = one.distribution in ("normal", "uniform")
            return (
                tuple(map(one.formulas.get, ("size", *LAWS[one.distribution or ""])))
                if is_scaled
                else one.formulas.get("size")
            )
        given = self.source.definitions.get(name) or self.source.parameters[name]
        return None if isinstance(given, Data) else given

    def _needs(self, name: str) -> Counter[str]:
        needs: Counter[str] = Counter()
        for written in leaves(self._given(name)):
            for needed in written.names.keys() - {"pi"}:
                self._require_known(needed, written)
            needs.update(written.names)
        del needs["pi"]
        return needs

    def _require_known(self, name: str, user: Written) -> None:
        known: tuple[Collection[str], ...] = (
            self._values,
            self._declared,
            self.source.definitions,
            self.source.parameters,
        )
        if not any(name in names for names in known):
            vector = self.source.variables.get(name)
            hint = f" Use its components, {', '.join(vector.symbol_names)}." if vector else ""
            if any(name in (*one.labels, *one.names) for one in self.source.variables.values()):
                hint = f" A label goes in quotes: {name!r}."
            labels = [text for one in self._owners_of(user) for text in one.labels]
            hint = hint or suggestion(name, [*self.source.names(), "t", *labels])
            raise ModelError(f"{user.key}: in {quote(user.text)}, the name {quote(name)} is unknown.{hint}")

    def _owners_of(self, written: Written) -> list[Declaration]:
        return [one for one in self.source.variables.values() if written.key.startswith(one.key + ".")]

    def _made(self, name: str) -> Value:
        given: Any = self._given(name)
        if name in self.source.definitions:
            length = 1 + sum(self._written_out.get(one, 1) * uses for one, uses in self._needs(name).items())
            what = "written out, the number of names in it"
            limits.require_within(f"definitions.{name}", what, length, limits.WRITTEN_OUT)
            self._written_out[name] = length
            return self.evaluate(given)
        if declaration := self._declared.get(name):
            size = "size" in declaration.formulas and self.size(declaration)
            kind = "seen" if "seen" in declaration.flags else declaration.section
            inputs = self._inputs(name, size and (declaration.names or range(size)), kind)
            self.owners |= {one.payload: declaration for one in self.workshop.array(inputs).flat}
            return self._standardised(declaration, inputs) if isinstance(given, tuple) else inputs
        if isinstance(data := self.source.parameters[name], Data):
            size = data.shape[1] if len(data.shape) > 1 else 0
            limits.require_within(f"parameters.{name}", "the length of a row", size or 1, limits.VARIABLES)
            return self._inputs(name, size and range(size), "data")
        constant = self.formula(given, CONSTANT)
        finite_value(constant)
        return named(name, constant.expr)

    def _standardised(self, noise: Declaration, inputs: Value) -> Value:
        """A continuous law whose numbers vary is a standard one, moved and stretched."""
        words = LAWS[noise.distribution or ""]
        numbers = [self.workshop.array(self.evaluate(noise.formulas[word])) for word in words]

        def stretched(own: Node, *pair: Node) -> Node:
            shift, scale = location_and_scale(dict(zip(words, pair, strict=True)))
            if not (shift.names or scale.names):
                return own
            helper = f"draw({own.payload}){HELPER_MARK}"
            self.kinds[helper], self.owners[helper] = self.kinds[own.payload], noise
            self.standardised[helper] = own.payload, shift, scale
            return shift + scale * variable(helper)

        if any(one.shape not in ((), shape_of(inputs)) for one in numbers):
            return inputs  # the first pass says what is wrong
        return self.workshop.each(stretched, inputs, *(one[()] for one in numbers))

    def _inputs(self, name: str, elements: Any, kind: str) -> Value:
        names = [f"{name}[{one}]" for one in elements] if elements else [name]
        self.kinds |= dict.fromkeys(names, kind)
        return array_of(list(map(variable, names)), (len(names),)) if elements else variable(name)

    def named(self, name: str) -> Value:
        return self._values[name]

    def position_of(self, label: str, near: Syntax | None, length: int | None) -> int:
        """By the variables beside it, or the one whose key it stands under; or else by any that has it."""
        everyone, word = list(self.source.variables.values()), "labels" if length is None else "names"
        beside = self.variables_in(near) if near else self._owners_of(self._written)
        lists = {one.name: getattr(one, word) for one in beside if getattr(one, word)}
        lists = {name: one for name, one in lists.items() if length in (None, len(one))}
        if not lists or (near is None and all(label_among(label, one) is None for one in lists.values())):
            lists = {f"{one.name}.{key}": getattr(one, key) for one in everyone for key in ("names", "labels")}
            lists = {name: one for name, one in lists.items() if length == len(one)} or lists
        found = {at: name for name, one in lists.items() if (at := label_among(label, one)) is not None}
        if len(found) > 1:
            places = " and ".join(f"{at} in {name}" for at, name in found.items())
            raise BadExpression(f"{quote(label)} stands for {places}. Write the number that is meant")
        if not found:
            known = [text for one in lists.values() for text in one]
            raise BadExpression(f"the name or label {quote(label)} is unknown.{suggestion(label, known)}".rstrip("."))
        return next(iter(found))

    def variables_in(self, tree: Syntax) -> list[Declaration]:
        """Also those in the definitions that it uses."""
        waiting, seen = list(names_in(tree)), dict[str, None]()
        while waiting:
            if (name := waiting.pop()) not in seen:
                seen[name] = None
                waiting += [inner for one in leaves(self.source.definitions.get(name)) for inner in one.names]
        return [self._declared[name] for name in seen if name in self._declared]

    def is_condition(self, name: str) -> bool:
        given = self.source.definitions.get(name)
        return isinstance(given, Written) and given.tree.kind in CONDITIONS

    def index_hint(self, name: str) -> str:
        if isinstance(self.source.parameters.get(name), Data):
            return ". A list in [parameters] needs no index; one in [tables] takes any, such as t + 1."
        if self.kinds.get(name) not in ("states", "controls"):
            return ""
        later = ", and its 'next' gives the following one" * (self.kinds[name] == "states")
        return f". Write {name} for its value at this stage and previous({name}) for the one before{later}."

    def require_not_over_time(self, call: Syntax, value: Value) -> None:
        kinds = {self.kinds[name] for name in value.names} if isinstance(value, Node) else set()
        if self.source.horizon == 1 or not kinds & {"states", "controls", "previous", "data", "noises", "seen"}:
            return
        is_a_cost = self._written.key in ("stage_cost", "running_cost")
        if call.detail != "sum" or not any(call is one for one in self._summed(self._written.tree, is_a_cost)):
            inner = call.parts[0].text
            raise BadExpression(
                f"{call.detail} runs over the elements of a vector, but {quote(inner, 40)} is one value. "
                "For the sum over the stages write total(...), in terminal_constraints or terminal_cost"
            )

    def _summed(self, tree: Syntax, is_summed: bool) -> Iterator[Syntax]:
        """The terms that are added up over the stages anyway, so that both readings of their sum agree."""
        if is_summed:
            yield tree
        for at, part in enumerate(tree.parts):
            if tree.kind == "product":
                others = {name for other in tree.parts if other is not part for name in names_in(other)}
                is_linear = others <= self.source.parameters.keys() and ("*", *tree.detail)[at] == "*"
                is_linear &= set(tree.detail) <= {"*", "/"}
            else:
                is_linear = tree.kind in ("sum", "neg")
            yield from self._summed(part, (is_summed and is_linear) or (tree.kind, tree.detail) == ("call", "total"))

    def over_time(self, word: str, text: str, node: Node, lag: Node = ONE) -> Node:
        if word in ("total", "peak"):
            return self._accumulated(word, text or to_text(node, 60), node)
        stages = whole_value(lag)
        if stages is None or stages < 0:
            raise BadExpression(f"previous takes a constant whole number of stages, not {quote(to_text(lag))}")
        moved = {
            name: self._start(name) if word == "start" else self._previous(name, stages)
            for name in sorted(node.names)
            if self.kinds[name] != "variables"
        }
        self.workshop.spend(NODE_COST * len(moved))
        return substitute([node], moved)[0]

    def _accumulated(self, word: str, text: str, node: Node) -> Node:
        if (word, node) not in self._total_names:
            name = f"{word}({' '.join(text.split())})"
            formula = self.restricted(Formula(self._written.key, name, node), IN_A_TOTAL)
            name += HELPER_MARK
            while name in self.kinds:
                name += HELPER_MARK
            self._total_names[word, node], self.totals[name], self.kinds[name] = name, formula, word
        return variable(self._total_names[word, node])

    def _start(self, name: str) -> Node:
        if self.kinds[name] != "states":
            raise BadExpression(f"start takes a state, not {quote(spoken_name(name))}")
        helper = start_name(name)
        self.starts[helper], self.kinds[helper] = name, "start"
        return variable(helper)

    def _previous(self, name: str, stages: int) -> Node:
        name, earlier = self.lags.get(name, (name, 0))
        if self.kinds[name] not in ("states", "controls", "noises", "seen") or name in self.standardised:
            raise BadExpression(f"previous takes a control or a state, not {quote(spoken_name(name))}")
        if "before" not in self.owners[name].formulas:
            raise BadExpression(f"previous({name}) needs 'before' on {self.owners[name].key}, its value before t = 0,")
        if (lag := earlier + stages) > limits.LAG:
            raise BadExpression(limits.excess("the number of stages that previous goes back", lag, limits.LAG))
        if lag == 0:
            return variable(name)
        helper = previous_name(name, lag)
        self.lags[helper], self.kinds[helper] = (name, lag), "previous"
        return variable(helper)
