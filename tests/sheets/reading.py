"""Load small models from the current folder, and see what they hold."""

import json
from pathlib import Path

import momentsdp as ms
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.python_model import source_of


def loaded(text):
    Path("m.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return ms.load("m.toml")


def values(content, column="d", keys="", stages=None):
    """The column as a table, or as a parameter for so many stages. In text, ` / ` ends a line."""
    Path("d.csv").write_bytes(content if isinstance(content, bytes) else content.replace(" / ", "\n").encode())
    section = "parameters" if stages else "tables"
    source = f'csv = "d.csv", column = {json.dumps(column, ensure_ascii=False)}{keys and ", "}{keys}'
    model = loaded(f"horizon = {stages or 1}\n{section}.d = {{ {source} }}\ncontrols.u.values = [0, 1]\n")
    return to_document(source_of(model))[section]["d"]
