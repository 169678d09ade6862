"""Solve each bundled example, draw its plan, and write gallery.md: `python docs/make_gallery.py`."""

from pathlib import Path

import momentsdp as ms
from momentsdp.examples import example_names, example_path

FOLDER = Path(__file__).parent
SECONDS = 30
DOTS_PER_INCH = 60
OPENING = """# Gallery

Each bundled example with its plan. `momentsdp example NAME` prints the model with its source, and
`momentsdp solve NAME --plot NAME.png` draws it. `python docs/make_gallery.py` writes this page.
"""


def section(name: str) -> str:
    headline = example_path(name).read_text("utf-8").partition("\n")[0].lstrip("# ")
    result = ms.solve(ms.load(name), time_limit=SECONDS, gap=1e-4)
    if result.plan is None:
        return f"## `{name}`\n\n{headline} There is no plan: the status is `{result.status}`.\n"
    result.plot(history=False).savefig(FOLDER / "images" / "gallery" / f"{name}.png", dpi=DOTS_PER_INCH)
    return f"## `{name}`\n\n{headline}\n\n![The plan of {name}](images/gallery/{name}.png)\n"


if __name__ == "__main__":
    (FOLDER / "images" / "gallery").mkdir(exist_ok=True)
    (FOLDER / "gallery.md").write_text("\n".join([OPENING, *map(section, example_names())]), "utf-8")
