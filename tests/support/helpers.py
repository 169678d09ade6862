import json
import os
import shutil
import tomllib
from pathlib import Path

import pytest

from momentsdp.cli.main import run
from momentsdp.examples import example_path
from momentsdp.frontend.loading import from_document
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import Model, source_of
from momentsdp.options import Options
from momentsdp.portfolio.driver import drive
from momentsdp.problem.problem import Problem
from momentsdp.proof.ledger import Ledger
from momentsdp.resources import Clock

ROOT = Path(__file__).parents[2]
EXPECTED = json.loads((ROOT / "tests" / "expected.json").read_text())
MARGINAL = {name: case["marginal"] for name, case in EXPECTED.items() if "marginal" in case}
EXECUTABLES = {"csdp": "csdp", "sdpa": "sdpa", "dsdp": "dsdp5"}


def model_from(document):
    return from_document(tomllib.loads(document) if isinstance(document, str) else document, Path())


def ledger_of(model, **options):
    """An empty one, for a model or its document."""
    source = source_of(model if isinstance(model, Model) else model_from(model))
    return Ledger(Problem(statement_of(source)), Options(**options), Clock(options.get("time_limit")))


def solved_by(method, model, **options):
    drive(ledger := ledger_of(model, methods=[method], **options))
    return ledger


def example_document(name):
    return tomllib.loads(example_path(name).read_text())


def require(present, what):
    """Skip without an optional tool; in CI, which installs them all, fail."""
    if not present:
        (pytest.fail if os.environ.get("MOMENTSDP_REQUIRE_ALL") else pytest.skip)(f"{what} is not installed")


def require_program(solver):
    require(shutil.which(EXECUTABLES.get(solver, solver)), f"the {solver} program")


def require_module(name):
    from importlib.util import find_spec

    require(find_spec(name), f"the Python package {name}")


class Command:
    """The command line, run in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments):
        self._capsys.readouterr()
        self.status = run([str(argument) for argument in arguments])
        self.out, self.err = self._capsys.readouterr()
        return self

    def json(self, *arguments, status=0):
        self(*arguments, "--json")
        assert self.status == status, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    def refuses(self, *arguments, saying):
        self(*arguments)
        assert (self.status, self.out) == (2, "")
        for words in [saying] if isinstance(saying, str) else saying:
            assert words in self.err
