"""A model file means what was typed: every digit, and no key lost under a table."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import momentsdp as ms
from momentsdp.frontend.top_keys import SECTIONS
from tests.sheets.reading import loaded, values

pytestmark = pytest.mark.usefixtures("folder")
BELOW_ONE = "0.99999999999999999"
CHOICE = 'horizon = 1\nstage_cost = "where({} < 1, -u, u)"\ncontrols.u.values = [0, 1]\n'


@pytest.mark.parametrize(
    "text",
    [
        CHOICE.format("d") + f"parameters.d = {BELOW_ONE}",
        CHOICE.format("d") + f"parameters.d = [+{BELOW_ONE}]",
        CHOICE.format("d") + 'parameters.d = { csv = "d.csv", column = "d" }',
        CHOICE.format("d") + "definitions.d = 9_999.999_999_999_999_9e-4",
        CHOICE.format("d[400]") + f"tables.d = [{'0.5, ' * 400}{BELOW_ONE}]",
        CHOICE.format("d") + f"controls.d.values = [{BELOW_ONE}]",
        CHOICE.format("d") + f'states.d = {{ initial = {BELOW_ONE}, next = "d" }}',
        CHOICE.format("1 - d") + "parameters.d = 1e-400",
        CHOICE.format("1.1 - d") + "parameters.d = [0.10000000000000001]",
        f'horizon = 1\nstage_cost = "-1 - k"\ncontrols.k = {{ integer = true, min = 0, max = {BELOW_ONE} }}',
    ],
)
def test_a_long_decimal_keeps_its_digits(text):
    Path("d.csv").write_text(f"m;d\na;{BELOW_ONE.replace('.', ',')}\n")
    model = loaded(text)
    model.save("saved.toml")
    assert ms.solve(model).objective == ms.solve(ms.load("saved.toml")).objective == -1


def test_maps_and_journals_keep_the_digits_too():
    model = loaded(CHOICE.format("d") + f"parameters.d = {BELOW_ONE}")
    ms.relax(model).write("a.dat-s")
    assert BELOW_ONE in Path("a.dat-s.map.json").read_text()
    Path("rows.csv").write_text(f"d\n1\n{BELOW_ONE}\n")
    with ThreadPoolExecutor(1) as executor:
        for _ in range(2):
            records = ms.batch(model, "rows.csv", output="j.jsonl", executor=executor)
            assert [record["objective"] for record in records] == [0, -1]
    assert len(Path("j.jsonl").read_text().splitlines()) == 2


def test_the_output_of_programs_opens():
    for form in ("{:.17g}", "{:.18e}"):
        text = " / ".join(["d", *map(form.format, [0.1, 0.5, 1 / 3])])
        assert list(map(float, values(text))) == [0.1, 0.5, 1 / 3]
    assert values("d / 0.5000000000000000000 / 1e-3 / 9007199254740993") == [0.5, 0.001, "9007199254740993"]


@pytest.mark.parametrize("given", ["1e400", "[1e400]", "1e-99999999999999999999999", f"[1, {BELOW_ONE}]"])
def test_a_decimal_that_cannot_be_held_is_refused(given):
    with pytest.raises(ms.ModelError, match=r"parameters.d"):
        loaded(CHOICE.format("d") + f"parameters.d = {given}")


PLANT = """horizon = 2
step = 0.5
[parameters]
a = 1
[parameters.p]
csv = "d.csv"
column = "d"
[tables]
b = [1, 2]
[definitions]
e = "x - a"
[states]
x = { initial = 0, rate = "u" }
[controls]
u = { values = [0, 1] }
[noises]
[variables]
[variables.v]
values = [1]
"""
KEYS = [
    *("horizon = 3", 'name = "my plant"', 'sense = "max"', 'stage_cost = "x"', 'terminal_cost = "x"', "version = 1"),
    *('running_cost = "e**2"', 'constraints = ["x <= 1"]', 'terminal_constraints = ["x <= 1"]', "step = 0.25"),
    *('integrator = "euler"', "substeps = 4", "parameters.z = 1", 'definitions.z = "x"'),
]


@pytest.mark.parametrize("table", [*SECTIONS, "parameters.p", "variables.v"])
def test_a_key_of_the_model_under_a_table_is_refused(table):
    for line in KEYS:
        key = line.split()[0].split(".")[0]
        with pytest.raises(ms.ModelError, match=rf"{table}.{key}: .* belongs at the top"):
            loaded(PLANT.replace(f"[{table}]\n", f"[{table}]\n{line}\n"))


def test_such_words_still_serve_as_names():
    text = """horizon = 1
    stage_cost = "name*substeps + running_cost"
    parameters = { name = 2, version = 3, horizon = 1, step = 9 }
    definitions.running_cost = "version"
    controls.substeps.values = [1, 2]
    """
    assert ms.solve(loaded(text)).objective == 5
