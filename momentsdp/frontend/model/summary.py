"""A model in a few lines, for a terminal or a notebook."""

import html
from collections.abc import Sequence
from typing import Any

from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.model.source import Source
from momentsdp.textio.text import printable

SHOWN_ITEMS = 8


def _abridged(value: Any) -> str:
    if not isinstance(value, list):
        return " ".join(str(value).split())
    more = f", ... ({len(value)} in all)" if len(value) > SHOWN_ITEMS else ""
    return f"[{', '.join(map(_abridged, value[:SHOWN_ITEMS]))}{more}]"


def _rule(one: Any) -> str:
    name, penalty = getattr(one, "name", None), getattr(one, "penalty", None)
    return (f"{name}: " if name else "") + one.text + (f", or pay {penalty.text} for each unit" if penalty else "")


def _rows(source: Source) -> list[tuple[str, str]]:
    document = to_document(source, as_written=True)
    verb = "maximise" if source.maximize else "minimise"
    integral = f"; integral of {source.running_cost.text}" if source.running_cost else ""
    rows = [(verb, f"sum of {source.stage_cost.text}{integral}; at the end, {source.terminal_cost.text}")]
    rows += [
        (key, document[key]) for key in ("discount", "average", "step", "integrator", "substeps") if key in document
    ]
    for section in ("states", "controls", "variables", "noises"):
        for name, keys in document.get(section, {}).items():
            details = (key if value is True else f"{key} = {_abridged(value)}" for key, value in keys.items())
            rows.append((f"{section[:-1]} {name}", ", ".join(details) or "any real number"))
    rows += [("subject to", _rule(one)) for one in source.constraints]
    rows += [("at the end", _rule(one)) for one in source.terminal_constraints]
    for section in ("definitions", "parameters", "tables"):
        rows += [(f"{section[:-1]} {name}", _abridged(value)) for name, value in document.get(section, {}).items()]
    return [(label, printable(_abridged(text))) for label, text in rows]


def _title(source: Source) -> str:
    stages = "no end" if source.is_endless else f"{source.horizon} stage{'s' * (source.horizon > 1)}"
    return f"Model {printable(source.name)}".rstrip() + f": {stages}"


def aligned_text(title: str, rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])


def html_table(caption: str, rows: Sequence[Sequence[str]]) -> str:
    """Each row's first cell is its heading."""
    lines = (
        f"<tr><th>{html.escape(head)}</th>{''.join(f'<td>{html.escape(cell)}</td>' for cell in cells)}</tr>"
        for head, *cells in rows
    )
    return f'<table class="tex2jax_ignore"><caption>{html.escape(caption)}</caption>{"".join(lines)}</table>'


def model_text(source: Source) -> str:
    return aligned_text(_title(source), _rows(source))


def model_html(source: Source) -> str:
    return html_table(_title(source), _rows(source))
