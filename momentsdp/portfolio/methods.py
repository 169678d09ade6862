"""Every method of a solve. A new one is a folder under `methods/`, and a line here."""

from importlib import import_module

from momentsdp.engine.method import Method
from momentsdp.errors import OptionError, quote, suggestion
from momentsdp.options import Options

# Among methods with equal claims to a turn, the earlier goes first.
FOLDERS = [
    "sweep",
    "linear",
    "cuts",
    "condensed",
    "labels",
    "grid",
    "buckets",
    "ipopt",
    "cells",
    "weights",
    "flips",
    "cliques",
    "moments",
    "static",
]


def all_methods() -> list[Method]:
    return [import_module(f"momentsdp.methods.{folder}.method").METHOD for folder in FOLDERS]


def chosen_methods(options: Options) -> list[Method]:
    methods = all_methods()
    names = [method.name for method in methods]
    parts = [f"{method.name}.{part}" for method in methods for part in method.parts]
    for option, given, known in (("methods", options.methods, names), ("without", options.without, names + parts)):
        for name in given or ():
            if name not in known:
                hint = f"{suggestion(name, known)} The methods are {', '.join(names)}."
                raise OptionError(f"{option}: there is no method {quote(name)}.{hint}")
    wanted = [name for name in (names if options.methods is None else options.methods) if name not in options.without]
    if not wanted:
        raise OptionError(f"methods: none is left to run. The methods are {', '.join(names)}.")
    return [method for method in methods if method.name in wanted]
