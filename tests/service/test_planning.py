import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import momentsdp as ms
from tests.support.helpers import model_from

NAMES = ["Widget A", "=Gadget $x$"]
WEEKS = [datetime.datetime(2026, 1, 5) + datetime.timedelta(weeks=at) for at in range(3)]
ROWS = [["Week", NAMES[1], NAMES[0]], *zip(WEEKS, [1, 0, 2], [2.125, 3, 1], strict=True)]
MODEL = """
horizon = 3
index = {{ {source}, column = "Week" }}
stage_cost = "hold @ stock + where(line == '@on', 2, 0)"
constraints = ["sum(make) <= 7*line"]
parameters.demand = {{ {source}, columns = ["=Gadget $x$", "Widget A"] }}
tables.hold = {{ csv = "products.csv", column = "Cost" }}
definitions.left = "stock + make - demand"
states.stock = {{ names = ["Widget A", "=Gadget $x$"], initial = 0, min = 0, next = "left" }}
controls.make = {{ names = ["Widget A", "=Gadget $x$"], min = 0 }}
controls.line = {{ labels = ["off", "@on"] }}
"""


def write_book(rows, sheet="Demand"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.active.title, book.active["B1"].data_type = sheet, "s"
    book.save("plant.xlsx")


@pytest.fixture
def plant(folder):
    write_book(ROWS)
    pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_csv("plant.csv", index=False)
    (folder / "products.csv").write_text(f"Product,Cost\n{NAMES[1]},3\n{NAMES[0]},0.5\n")
    (folder / "book.toml").write_text(MODEL.format(source='xlsx = "plant.xlsx", sheet = "Demand"'))
    (folder / "text.toml").write_text(MODEL.format(source='csv = "plant.csv"'))
    return folder


def test_a_workbook_and_its_csv_give_one_plan_whose_text_stays_text(plant, command):
    book = command.json("solve", "book.toml", "--report", "r.xlsx", "-o", "plan.csv", "--plot", "p.svg")
    text = command.json("solve", "text.toml", "--report", "r.csv")
    assert (book["objective"], book["index"]) == (pytest.approx(5.5), ["2026-01-05", "2026-01-12", "2026-01-19"])
    assert (book["plan"], book["index"]) == (text["plan"], text["index"])
    assert (book["plan"]["line"], book["plan"]["make[Widget A]"]) == (
        ["@on", "off", "@on"],
        pytest.approx([5.125, 0, 1]),
    )
    sheet = openpyxl.load_workbook("r.xlsx").active
    assert {cell.data_type for row in sheet for cell in row} == {"s", "n"}
    report = pd.read_excel("r.xlsx")
    assert list(report) == list(pd.read_csv("r.csv"))
    assert report["demand[Widget A]"][:3].tolist() == [2.125, 3, 1]
    assert report["left[Widget A]"][:3].tolist() == pytest.approx(report["stock[Widget A]"][1:].tolist())
    assert report["stage_cost"].sum() == pytest.approx(5.5)
    assert ",'@on" in (plant / "plan.csv").read_text()
    for plan in ("plan.csv", "r.xlsx"):
        assert command.json("check", "book.toml", plan)["objective"] == pytest.approx(5.5)
        assert command.json("solve", "book.toml", "--fix", plan)["objective"] == pytest.approx(5.5)


@pytest.mark.parametrize(
    ("cells", "answer"),
    [
        ("Week,line\n2026-01-12,@on\n", 6),
        ("Week,line\n12.01.2026,@on\n19.01.2026,\n", 6),
        ("Week,line\n12 Jan 2026,@on\n", 6),
        ("Week,line\n1/12/2026,@on\n", "row 2: in dates such as '1/12/2026', the day cannot be told from the month"),
        ("Week,line\n1/13/2026,@on\n", "row 2: the stage's label '1/13/2026' is unknown"),
        ("t;LINE;note\n1;1;rush\n", 6),
        ("line\n\n@on\n", 6),
        ("t,line\n1,standby\n", "row 2, column 'line': the label 'standby' is unknown"),
        ("Week,line\n2026-01-13,off\n", "row 2: the stage's label '2026-01-13' is unknown"),
        (
            "t,make[Widget A]\n1,-2\n",
            "make[Widget A] is fixed to -2 at stage 1 (2026-01-12), which is outside its domain",
        ),
        ("t,make[Widgit A]\n1,2\n", "Did you mean 'make[Widget A]'"),
        ("t,line\n3,off\n", "beyond the horizon"),
    ],
)
def test_fixed_cells_are_found_by_stage_or_by_label(cells, answer, plant, command):
    (plant / "fix.csv").write_text(cells)
    if isinstance(answer, str):
        command.refuses("solve", "text.toml", "--fix", "fix.csv", saying=answer)
    else:
        assert command.json("solve", "text.toml", "--fix", "fix.csv")["objective"] == pytest.approx(answer)


def test_a_bad_workbook_is_refused_with_its_place(plant, command):
    for cell, words in (("#DIV/0!", "the error #DIV/0!"), ("=1+1", "no stored value")):
        write_book([*ROWS[:2], [WEEKS[1], 0, cell], ROWS[3]])
        command.refuses("solve", "book.toml", saying=["sheet 'Demand', row 3, column 'Widget A'", words])
    with xlsxwriter.Workbook("plant.xlsx") as book:  # it stores 0 for a formula
        sheet = book.add_worksheet("Demand")
        for at, name in enumerate(ROWS[0]):
            sheet.write_string(0, at, name)
        sheet.write_row(1, 0, ["one", 1, "=1+1"])
    command.refuses("solve", "book.toml", saying="no stored value")
    write_book(ROWS, "Demands")
    command.refuses("solve", "book.toml", saying="there is no sheet 'Demand'. Did you mean 'Demands'")
    with zipfile.ZipFile("plant.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(65 * 2**20))
    command.refuses("solve", "book.toml", saying="over the limit of 64 MiB")
    (plant / "plant.xlsx").write_text("Week,Widget A\n")
    command.refuses("solve", "book.toml", saying="no .xlsx workbook")


def test_a_sheet_with_only_its_header_is_refused(plant, command):
    write_book(ROWS[:1])
    (plant / "book.toml").write_text(MODEL.format(source='xlsx = "plant.xlsx"'))
    command.refuses("solve", "book.toml", saying="plant.xlsx, first sheet: there is no row under the header")


def test_what_if_questions_need_no_edit(plant, command):
    assert command.json("solve", "text.toml", "--horizon", 1)["index"] == ["2026-01-05", "2026-01-12"]
    command.refuses("solve", "text.toml", "--horizon", 4, saying="the horizon needs 4")
    (plant / "rows.csv").write_text("Scenario,stock[Widget A],demand\n=usual,0,demand\n2027,0,demand*(t < 1)\n")
    records = command.json("batch", "text.toml", "--rows", "rows.csv", "--table", "t.xlsx", "--workers", 1)["results"]
    assert [one["labels"] for one in records] == [{"Scenario": "=usual"}, {"Scenario": "2027"}]
    table = pd.read_excel("t.xlsx", dtype={"Scenario": str})
    assert (table["Scenario"].tolist(), table["objective"].tolist()) == (["=usual", "2027"], pytest.approx([5.5, 2]))


def test_a_new_value_is_a_formula_in_the_old_ones():
    text = 'horizon = 3\nstage_cost = "a*d + b"\nterminal_cost = "x"\nparameters = { a = 2, b = 5, d = [1, 2, 3] }\n'
    model = model_from(text + 'states.x = { initial = 7, next = "x" }')

    def cost(**values):
        return ms.check(model.with_values(values), {}).objective

    assert cost(d="1.1*d") == 35.2
    assert cost(a="b", b="a") == 43
    assert cost(b="b*t", x="x + a") == 36
    assert (list(model.parameters), list(model.states), model.controls) == (["a", "b", "d"], ["x"], {})
    with pytest.raises(ms.ModelError, match=r"the new x.*'t' has no value"):
        cost(x="t")


@pytest.mark.parametrize("names_first", [True, False])
def test_pandas_objects_are_matched_by_name_and_their_index_is_kept(names_first):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0]).set_index("Week")
    model = ms.Model(3, index=frame.index if names_first else None)
    make = model.control("make", names=NAMES, min=0) if names_first else None
    demand, cap = model.parameter("demand", frame), model.table("cap", pd.Series([9, 8], NAMES))
    make = model.control("make", names=NAMES, min=0) if make is None else make
    cost = pd.Series([10, 1], NAMES[::-1])
    model.require(make >= demand, make <= cap, name="demand")
    model.minimize(cost @ make + (cost * make).sum() + make["Widget A"] + demand["Widget A"])
    result = ms.solve(model)
    assert result.objective == pytest.approx(4 * 6.125 + 60)
    plan = result.to_frame()
    assert list(plan.index if names_first else plan["Week"]) == WEEKS
    assert ms.check(model, plan).objective == pytest.approx(result.objective)
    (broken,) = ms.check(model, {"make": np.array([[2.125, 1], [2, 0], [1, 2]])}).violations
    assert (broken.what.partition(":")[0], broken.label) == ("constraints.demand", "2026-01-12")
