"""SeDuMi's MAT file. Our program is its dual, max b'y with c - At y in K, at y = -x."""

import io
import math
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from momentsdp.arrays import Floats, Ints, starts_of
from momentsdp.conic.cones import Cone, ConeKind, from_cones, triangle_position
from momentsdp.conic.program import ConicProgram
from momentsdp.errors import FormatError, quote
from momentsdp.formats.reader import size_problem
from momentsdp.formats.stated import DUAL_COMMENT, StatedProgram
from momentsdp.textio.text import printable

# SciPy puts the time of day here, which would make every export differ.
MAT_HEADER = b"MATLAB 5.0 MAT-file, written by momentsdp".ljust(116)
DUAL_CONES: dict[str, ConeKind] = {
    "f": "zero",
    "l": "nonnegative",
    "q": "quadratic",
    "r": "rotated",
    "s": "semidefinite",
}


def _unfolding(scalars: int, blocks: Ints) -> sparse.csr_array:
    """The 0-1 matrix from rows with triangular blocks to rows with square ones."""
    squares, triangles = starts_of(blocks**2), scalars + starts_of(blocks * (blocks + 1) // 2)
    block = np.repeat(np.arange(len(blocks)), blocks**2)
    i, j = np.divmod(np.arange(squares[-1]) - squares[block], blocks[block])
    columns = np.concatenate([np.arange(scalars), triangles[block] + triangle_position(i, j)])
    return sparse.csr_array(
        (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), triangles[-1])
    )


def write(stream: BinaryIO, program: ConicProgram, comments: Sequence[str]) -> None:
    """The program must have no constant."""
    from scipy.io import savemat

    unfold = _unfolding(program.linear_rows, program.blocks)
    relation = "is the optimum" if program.maximize else "is the negative of the optimum"
    notes = [*comments, f"SeDuMi's c'x = b'y {relation}."]
    content = {
        "At": sparse.csc_array(unfold @ program.matrix),
        "b": program.cost[:, None],
        "c": (unfold @ program.offset)[:, None],
        "K": {"f": float(program.equalities), "l": float(program.inequalities), "s": program.blocks.astype(float)},
        "sense": "max" if program.maximize else "min",
        "comment": " ".join(map(printable, notes)).encode("ascii", "backslashreplace").decode(),
    }
    buffer = io.BytesIO()
    savemat(buffer, content, oned_as="row")
    stream.write(MAT_HEADER)
    stream.write(buffer.getbuffer()[len(MAT_HEADER) :])


def read(stream: BinaryIO, source: str) -> StatedProgram:
    from scipy.io import loadmat

    try:
        content = loadmat(stream)
    except NotImplementedError:
        raise FormatError(f"{source}: MAT version 7.3 is not supported; save it with -v7") from None
    except Exception as error:  # SciPy raises a dozen kinds on a damaged file
        raise FormatError(f"{source}: not a readable MAT file ({error})") from None
    try:
        program = _program(content)
    except (FormatError, TypeError, ValueError, AttributeError) as error:
        raise FormatError(f"{source}: {error}") from None
    comment = np.ravel(content.get("comment", ""))
    return StatedProgram.of(program, source, is_dual=any(DUAL_COMMENT in str(text) for text in comment[:1]))


def _program(content: dict[str, Any]) -> ConicProgram:
    for names in (("At", "A"), ("b",), ("c", "C")):
        if content.keys().isdisjoint(names):
            raise FormatError(f"a SeDuMi file needs the variable {' or '.join(names)}")
    matrix, b, c = content["At" if "At" in content else "A"], content["b"], content["c" if "c" in content else "C"]
    has_cones = "K" in content and math.prod(content["K"].shape) > 0
    cones: list[Cone] = _cones(content["K"]) if has_cones else [("nonnegative", max(matrix.shape))]
    blocks = [size for kind, size in cones if kind == "semidefinite"]
    scalars = sum(size for kind, size in cones if kind != "semidefinite")
    length = scalars + sum(size**2 for size in blocks)
    arrows = sum(size**2 // 2 for kind, size in cones if kind in ("quadratic", "rotated"))
    if cause := size_problem(max(length + arrows, *matrix.shape, *(math.prod(part.shape) for part in (b, c)))):
        raise FormatError(cause)
    matrix = sparse.csr_array(_real(matrix, "At"))
    cost, offset = _vector(b, "b"), _vector(c, "c")
    matrix = matrix if matrix.shape[0] == length else sparse.csr_array(matrix.T)
    # As in SeDuMi, a b or c of zeros, such as a plain 0, takes the length that fits.
    cost, offset = cost if cost.any() else np.zeros(matrix.shape[1]), offset if offset.any() else np.zeros(length)
    if matrix.shape != (length, len(cost)) or len(offset) != length:
        found = f"At is {matrix.shape[0]} by {matrix.shape[1]}, b has {len(cost)} entries and c has {len(offset)}"
        raise FormatError(f"K describes {length} variables, but {found}")
    fold = _unfolding(scalars, np.array(blocks, np.int64)).T
    fold = sparse.diags_array(1 / fold.sum(axis=1)) @ fold  # only the symmetric part counts
    # As SeDuMi states it, this side is a maximum; our own files say if they began as a minimum.
    maximize = "sense" not in content or content["sense"].tolist() != ["min"]
    return from_cones(cost, 0.0, fold @ matrix, fold @ offset, cones, maximize)


def _real(array: Any, name: str) -> Any:
    if sparse.issparse(array) and array.format == "csc":
        array.check_format(full_check=True)
    values = array.data if sparse.issparse(array) else array
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise FormatError(f"{name} must hold finite real numbers")
    return array.astype(float)  # MATLAB stores small whole numbers as uint8


def _vector(array: Any, name: str) -> Floats:
    real = _real(array, name)
    return (real.toarray() if sparse.issparse(real) else real).ravel(order="F")


def _cones(description: Any) -> list[Cone]:
    if not description.dtype.names or description.size != 1:
        raise FormatError("K must be a structure with fields from f, l, q, r and s")
    fields = {name: _vector(description[name].item(), f"K.{name}") for name in description.dtype.names}
    for name, sizes in fields.items():
        if name not in DUAL_CONES and sizes.any():
            raise FormatError(f"the cone {quote('K.' + name)} is not supported")
        if (sizes < 0).any() or (sizes != np.rint(sizes)).any() or (name == "r" and (sizes == 1).any()):
            raise FormatError(f"K.{name} must hold sizes")
    return [(kind, int(size)) for name, kind in DUAL_CONES.items() for size in fields.get(name, ()) if size]
