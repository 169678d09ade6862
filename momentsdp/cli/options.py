"""Options that several commands share."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from momentsdp.errors import OptionError, quote
from momentsdp.options import FINITE_TREATMENTS, FORMS, RELAXATIONS, SPARSITIES, TIGHTENINGS

if TYPE_CHECKING:
    from pathlib import Path

    from momentsdp.frontend.python_model import Model

Decorator = Callable[[Any], Any]
DEEPEST_LIST = 16


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    help="Change a parameter, table or initial state: to a number, a list as 1,2,3, or a formula in old values.",
)


@dataclass(frozen=True)
class Changes:
    """To a model, from --set and --horizon."""

    values: dict[str, Any]
    horizon: int | None

    def __bool__(self) -> bool:
        return bool(self.values) or self.horizon is not None


def set_option(command: Any) -> Any:
    """The command gets both options as its `settings`."""

    @wraps(command)
    def with_changes(*arguments: Any, settings: tuple[str, ...], horizon: int | None, **options: Any) -> Any:
        return command(*arguments, settings=Changes(parse_settings(settings), horizon), **options)

    horizon = click.option("--horizon", type=int, metavar="N", help="Cut the model, and its data, to N stages.")
    return _set_option(horizon(with_changes))


time_option = click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Stop then, with the best answer so far."
)
relaxation_options = _together(
    click.option("--relaxation", type=click.Choice(RELAXATIONS), default="auto", help="Which relaxation."),
    click.option("--order", type=int, metavar="D", help="Order of the joint relaxation."),
    click.option("--form", type=click.Choice(FORMS), help="Form of the marginal relaxation."),
    click.option("--sparsity", type=click.Choice(SPARSITIES), help="How a stage's matrices are split."),
    click.option("--finite", type=click.Choice(FINITE_TREATMENTS), help="List finite values, or hold their moments."),
    click.option(
        "--solver", default="auto", metavar="NAME", help="One of `momentsdp solvers`, or csdp=PATH and its like."
    ),
)
tighten_option = click.option(
    "--tighten", type=click.Choice(TIGHTENINGS), default="auto", help="What may go into the SDP besides the model."
)
solver_option = click.option(
    "--solver-option",
    "solver_options",
    multiple=True,
    metavar="NAME=VALUE",
    callback=lambda _context, _parameter, given: parse_solver_options(given),
    help="Passed to the solver, under its own name for it.",
)
threads_option = click.option("--threads", type=int, metavar="N", help="For the search; by default all cores.")
model_options = _together(click.argument("model"), relaxation_options, set_option, json_option)
search_options = _together(
    click.option("--all", "all_plans", is_flag=True, help="List the tied plans, and count them."),
    click.option("--max-plans", type=int, default=1000, show_default=True, help="List at most this many."),
    click.option("--gap", type=float, default=1e-6, show_default=True, help="Relative gap that counts as optimal."),
    time_option,
)
plan_options = _together(
    click.option("-o", "--output", metavar="PLAN.csv", help="Write the plan as CSV."),
    click.option("--plot", metavar="FILE", help="Draw the plan (.png, .pdf, .svg)."),
)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """An option that was left out keeps the library's default."""
    return {name: value for name, value in options.items() if value is not None}


def parse_settings(settings: tuple[str, ...]) -> dict[str, Any]:
    """Values stay texts, which the model reads as expressions, in nested lists where there are commas or brackets."""
    values: dict[str, Any] = {}
    for setting in settings:
        name, text = _name_and_value("--set", setting)
        items = _items(text, setting)
        values[name] = items if len(items) > 1 else items[0]
    return values


def parse_solver_options(settings: tuple[str, ...]) -> dict[str, Any] | None:
    pairs = (_name_and_value("--solver-option", setting) for setting in settings)
    return {name: plain_value(text) for name, text in pairs} or None


def parse_orders(text: str | None) -> list[int] | None:
    if text is not None and not re.fullmatch(r"\s*[0-9]{1,9}(\s*,\s*[0-9]{1,9})*\s*", text):
        raise OptionError(f"--orders: expected whole numbers with commas, such as 1,2,3; not {quote(text)}")
    return None if text is None else [int(one) for one in text.split(",")]


def _name_and_value(option: str, setting: str) -> tuple[str, str]:
    name, sign, text = (part.strip() for part in setting.partition("="))
    if not (name and sign and text):
        raise OptionError(f"{option}: expected NAME=VALUE, not {quote(setting)}")
    return name, text


def plain_value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _items(text: str, setting: str, level: int = 0) -> list[Any]:
    """Split at the commas outside all brackets; an item that is one pair of square brackets is a list in turn."""
    if level > DEEPEST_LIST:
        raise OptionError(f"--set: {quote(setting)} is nested deeper than the limit of {DEEPEST_LIST} levels")
    items: list[Any] = []
    depth = start = closings = 0
    for position, character in enumerate(text + ","):
        depth += (character in "([") - (character in ")]")
        closings += depth == 0 and character in ")]"
        if depth < 0:
            break
        if character == "," and depth == 0:
            item = text[start:position].strip()
            is_list = item.startswith("[") and item.endswith("]") and closings == 1
            items.append(_items(item[1:-1], setting, level + 1) if is_list else item)
            start, closings = position + 1, 0
    if depth != 0:
        raise OptionError(f"--set: the brackets in {quote(setting)} do not match")
    return items


def load_model(path: str, settings: Changes) -> "Model":
    from momentsdp.frontend.loading import load

    model = load(path).with_values(settings.values)
    return model if settings.horizon is None else model.with_horizon(settings.horizon)


def files_of(model: "Model") -> "list[Path]":
    from momentsdp.frontend.inputs import files_read
    from momentsdp.frontend.python_model import source_of

    return files_read(source_of(model))
