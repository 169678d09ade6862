"""The Conic Benchmark Format."""

import re
from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np
from scipy import sparse

from momentsdp.arrays import Ints, starts_of
from momentsdp.conic.cones import Cone, ConeKind, cone_rows, from_cones, triangle_position
from momentsdp.conic.program import ConicProgram, triangle_size
from momentsdp.errors import quote, suggestion
from momentsdp.formats import lines
from momentsdp.formats.reader import Entries, LineReader
from momentsdp.formats.stated import StatedProgram

CONES: dict[str, ConeKind] = {
    "F": "free",
    "L=": "zero",
    "L+": "nonnegative",
    "L-": "nonpositive",
    "Q": "quadratic",
    "QR": "rotated",
}
UNSUPPORTED = {
    "INT": "integer variables (INT) are",
    "POWCONES": "the power cone (POWCONES) is",
    "POW*CONES": "the dual power cone (POW*CONES) is",
    "PSDVARRANK1": "rank-one conditions (PSDVARRANK1) are",
    "PSDCONRANK1": "rank-one conditions (PSDCONRANK1) are",
}
# What each line of a data section names: a row of the objective or the constraints, then a variable.
DATA_SECTIONS = {
    "OBJFCOORD": (None, "PSDVAR"),
    "OBJACOORD": (None, "VAR"),
    "FCOORD": ("CON", "PSDVAR"),
    "ACOORD": ("CON", "VAR"),
    "BCOORD": ("CON", None),
    "HCOORD": ("PSDCON", "VAR"),
    "DCOORD": ("PSDCON", None),
}


def write(stream: BinaryIO, program: ConicProgram, comments: Sequence[str]) -> None:
    """Scalar variables and PSDCON blocks only, which is what the most readers accept."""

    def section(keyword: str, *body: object) -> None:
        stream.write("\n".join(["", keyword, *map(str, body), ""]).encode())

    linear, total, variables = program.linear_rows, len(program.offset), program.variables
    sign = -1.0 if program.maximize else 1.0
    lines.write_comments(stream, "#", comments)
    section("VER", 1)
    section("OBJSENSE", "MAX" if program.maximize else "MIN")
    section("VAR", f"{variables} 1", f"F {variables}")
    if len(program.blocks):
        section("PSDCON", len(program.blocks), *program.blocks.tolist())
    if linear:
        cones = [f"{name} {size}" for name, size in (("L=", program.equalities), ("L+", program.inequalities)) if size]
        section("CON", f"{linear} {len(cones)}", *cones)

    write_entries = lines.EntryWriter(
        stream, max(variables, linear, len(program.blocks), int(program.blocks.max(initial=0)))
    )
    if len(costly := np.flatnonzero(program.cost)):
        section("OBJACOORD", len(costly))
        write_entries([costly], sign * program.cost[costly])
    if program.constant:
        section("OBJBCOORD", repr(float(sign * program.constant)))
    pointers = program.matrix.indptr
    if pointers[linear]:
        section("ACOORD", pointers[linear])
        for rows, columns, values in lines.entry_chunks(program.matrix, 0, linear):
            write_entries([rows, columns], values)
    if len(rows := np.flatnonzero(program.offset[:linear])):
        section("BCOORD", len(rows))
        write_entries([rows], program.offset[rows])
    block, j, i = lines.block_coordinates(program.blocks)  # the lower triangle: MOSEK wants i >= j
    if pointers[total] > pointers[linear]:
        section("HCOORD", pointers[total] - pointers[linear])
        for rows, columns, values in lines.entry_chunks(program.matrix, linear, total):
            write_entries([block[rows], columns, i[rows], j[rows]], values)
    if len(rows := np.flatnonzero(program.offset[linear:])):
        section("DCOORD", len(rows))
        write_entries([block[rows], i[rows], j[rows]], program.offset[linear + rows])


def read(text: Iterable[str], source: str) -> StatedProgram:
    return _Parser(LineReader(text, source, comment_marks="#")).program()


class _Parser:
    """Gathers one matrix: rows CON, PSDCON and the objective; columns VAR, PSDVAR and the constant."""

    def __init__(self, reader: LineReader) -> None:
        self.reader = reader
        self.cones: dict[str, list[Cone]] = {"VAR": [], "PSDVAR": [], "CON": [], "PSDCON": []}
        self.seen: list[str] = []
        self.maximize = False
        self.constant = 0.0
        self.triplets = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]

    def length(self, *keywords: str) -> int:
        return sum(cone_rows(cone) for keyword in keywords for cone in self.cones[keyword])

    def program(self) -> StatedProgram:
        while (keyword := self.reader.next_or_none()) not in (None, "CHANGE"):
            self.section(str(keyword))
        if keyword == "CHANGE":
            self.reader.warn("CHANGE is not supported: only the first problem of the sequence was read")
        if "OBJSENSE" not in self.seen:
            self.reader.fail("the file has no OBJSENSE")
        rows, variables = self.length("CON", "PSDCON"), self.length("VAR", "PSDVAR")
        values, row, column = map(np.concatenate, zip(*self.triplets, strict=True))
        whole = sparse.csr_array((values, (row, column)), shape=(rows + 1, variables + 1))
        whole.eliminate_zeros()
        sign = -1.0 if self.maximize else 1.0
        program = from_cones(
            sign * whole[[rows], :variables].toarray().ravel() + 0.0,
            sign * self.constant,
            sparse.vstack([whole[:rows, :variables], sparse.eye_array(variables)], format="csr"),
            np.concatenate([whole[:rows, [variables]].toarray().ravel(), np.zeros(variables)]),
            [cone for keyword in ("CON", "PSDCON", "VAR", "PSDVAR") for cone in self.cones[keyword]],
            self.maximize,
        )
        return StatedProgram.of(program, self.reader.source, has_matrix_variable=bool(self.cones["PSDVAR"]))

    def section(self, keyword: str) -> None:
        reader = self.reader
        if not self.seen and keyword != "VER":
            reader.fail(f"a CBF file begins with VER, not {quote(keyword)}")
        if keyword in self.seen:
            reader.fail(f"{keyword} appears twice")
        if keyword in UNSUPPORTED:
            line = reader.line
            if (reader.next_or_none() or "").split() not in (["0"], ["0", "0"]):  # some writers leave it empty
                reader.fail(f"{UNSUPPORTED[keyword]} not supported", line)
            return
        if keyword in self.cones and not DATA_SECTIONS.keys().isdisjoint(self.seen):
            reader.fail(f"{keyword} must come before the coordinates")
        self.seen.append(keyword)
        if keyword == "VER":
            if self.count("the version", low=1) > 4:
                reader.fail("only versions 1 to 4 are known")
        elif keyword == "OBJSENSE":
            sense = reader.next("the sense")
            if sense not in ("MIN", "MAX"):
                reader.fail(f"expected MIN or MAX, found {quote(sense)}")
            self.maximize = sense == "MAX"
        elif keyword == "OBJBCOORD":
            self.constant = reader.number(reader.next("the constant"), "the constant")
        elif keyword in self.cones:
            self.cones[keyword] = self.matrix_sizes() if keyword.startswith("PSD") else self.scalar_cones()
            arrows = sum(size**2 // 2 for kind, size in self.cones[keyword] if kind in ("quadratic", "rotated"))
            reader.require_size(self.length(*self.cones) + arrows)
        elif keyword in DATA_SECTIONS:
            self.coordinates(keyword)
        elif re.fullmatch(r"[A-Z][A-Z0-9_*]{2,}", keyword):
            hint = suggestion(keyword, [*self.cones, *DATA_SECTIONS, "OBJSENSE", "OBJBCOORD"])
            reader.fail(f"the section {quote(keyword)} is not supported.{hint}")
        else:
            reader.fail(f"expected a keyword, found {quote(keyword)}; is the count above it too small?")

    def count(self, what: str, low: int = 0) -> int:
        count = self.reader.integer(self.reader.next(what), what, low)
        self.reader.require_size(count)
        return count

    def pair(self, what: str) -> list[str]:
        text = self.reader.next(what)
        if len(text.split()) != 2:
            self.reader.fail(f"expected {what}, found {quote(text)}")
        return text.split()

    def matrix_sizes(self) -> list[Cone]:
        return [("semidefinite", self.count("a matrix size", 1)) for _ in range(self.count("the number of matrices"))]

    def scalar_cones(self) -> list[Cone]:
        reader = self.reader
        total, count = (reader.integer(token, "a count") for token in self.pair("a length and a number of cones"))
        reader.require_size(total)
        cones: list[Cone] = []
        for _ in range(count):
            name, size = self.pair("a cone and its size")
            if name not in CONES:
                reader.fail(f"the cone {quote(name)} is not supported; the cones are {', '.join(CONES)}")
            cones.append((CONES[name], reader.integer(size, "the cone's size", 2 if name == "QR" else 1)))
        if sum(size for _, size in cones) != total:
            reader.fail(f"the sizes of the cones do not add up to {total}")
        return cones

    def coordinates(self, keyword: str) -> None:
        row_kind, column_kind = kinds = DATA_SECTIONS[keyword]
        named = [kind for kind in kinds if kind]
        has_matrix = any(kind.startswith("PSD") for kind in named)
        count = self.count(f"the number of lines in {keyword}")
        entries = self.reader.entries(len(named) + 2 * has_matrix, count, keyword)
        rows = np.full(count, self.length("CON", "PSDCON"))
        columns = np.full(count, self.length("VAR", "PSDVAR"))
        if row_kind:
            rows = self.positions(entries, 0, row_kind)
        if column_kind:
            columns = self.positions(entries, len(named) - 1, column_kind)
        entries.require_distinct(rows, columns)
        twice = column_kind == "PSDVAR" and entries.indices[-1] != entries.indices[-2]
        self.triplets.append((entries.values * (1 + twice), rows, columns))

    def positions(self, entries: Entries, column: int, kind: str) -> Ints:
        if not kind.startswith("PSD"):
            entries.require_range(column, 0, self.length(kind) - 1, f"the index into {kind}")
            return entries.indices[column]
        sizes = np.array([size for _, size in self.cones[kind]], np.int64)
        entries.require_range(column, 0, len(sizes) - 1, f"the index into {kind}")
        which = entries.indices[column]
        entries.require_range(-2, 0, sizes[which] - 1, "the row")
        entries.require_range(-1, 0, sizes[which] - 1, "the column")
        first = self.length(kind.removeprefix("PSD")) + starts_of(triangle_size(sizes))[which]
        return first + triangle_position(entries.indices[-2], entries.indices[-1])
