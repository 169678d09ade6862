"""Find the groups of a program's variables, and what its Newton system would cost. See system.py."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from momentsdp.arrays import Floats, Ints
from momentsdp.conic.program import ConicProgram, triangle_size


def _pattern(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


class Grouping:
    """The new unknowns are the `held` variables, group by group, and then the values of the `spanning` inequalities.

    x is `change` times them, and `links` are the equalities on them. Unless it `is_whole`, some variable is left out.
    """

    def __init__(self, program: ConicProgram) -> None:
        self.program, count, blocks = program, program.variables, len(program.blocks)
        self.block_of_row = np.repeat(np.arange(blocks), triangle_size(program.blocks))
        entries = program.matrix[program.linear_rows :].tocoo()
        graph = _pattern(entries.col, count + self.block_of_row[entries.row], (count + blocks,) * 2)
        labels, held = connected_components(graph, directed=False)[1], np.unique(entries.col)
        self.held = held[np.argsort(labels[held], kind="stable")]
        groups, self.widths = np.unique(labels[held], return_counts=True)
        self.around = np.bincount(labels[held], minlength=len(labels))[labels[count:]]
        scalars = sparse.csr_array(program.matrix[program.equalities : program.linear_rows])
        scalars.eliminate_zeros()
        entries, is_loose = scalars.tocoo(), np.bincount(held, minlength=count) == 0
        loose = np.bincount(entries.row[is_loose[entries.col]], minlength=program.inequalities)
        touched = np.diff(_pattern(entries.row, labels[entries.col], (program.inequalities, len(labels))).indptr)
        self.spanning = np.flatnonzero((touched != 1) | (loose > 0))
        usable = np.flatnonzero(is_loose[entries.col] & (loose[entries.row] == 1))
        replaced, first = np.unique(entries.col[usable], return_index=True)
        self.is_whole = len(replaced) == is_loose.sum()
        pivots, sizes = np.searchsorted(self.spanning, entries.row[usable[first]]), entries.data[usable[first]]
        unknowns, spanning = len(held) + len(self.spanning), scalars[self.spanning]
        kept = _pattern(self.held, np.arange(len(held)), (count, unknowns)).astype(float)
        values = sparse.eye_array(len(self.spanning), unknowns, k=len(held), format="csr")
        solved = sparse.csr_array((1 / sizes, (replaced, pivots)), shape=(count, len(self.spanning)))
        self.change = kept + solved @ (values - spanning @ kept)
        others = np.setdiff1d(np.arange(len(self.spanning)), pivots)
        rows = [program.matrix[: program.equalities] @ self.change, spanning[others] @ self.change - values[others]]
        self.links = sparse.csr_array(sparse.vstack(rows))
        parts = np.append(np.searchsorted(groups, labels[self.held]), len(groups) + np.arange(len(self.spanning)))
        entries = self.links.tocoo()
        self._touches = _pattern(parts[entries.col], entries.row, (len(groups) + len(self.spanning), entries.shape[0]))

    @cached_property
    def order(self) -> Ints:
        """Of the links, so that their matrix is a band."""
        graph = sparse.block_array([[None, self._touches.T], [self._touches, None]], format="csr")
        found = reverse_cuthill_mckee(graph, symmetric_mode=True)
        return found[found < self.links.shape[0]]

    @cached_property
    def bandwidth(self) -> int:
        places, starts = np.argsort(self.order)[self._touches.indices], self._touches.indptr
        starts = starts[:-1][np.diff(starts) > 0]
        return int((np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)).max(initial=0))

    @property
    def _links_of_groups(self) -> Floats:
        return np.diff(self._touches.indptr)[: len(self.widths)].astype(float)

    @property
    def entries(self) -> float:
        """About the numbers that a `System` holds."""
        groups, band = ((self.widths + self._links_of_groups) ** 2).sum(), 2.0 * len(self.order) * self.bandwidth
        return float(groups + self.around @ self.program.blocks**2.0 + band)

    @property
    def operations(self) -> float:
        """Of one factorisation."""
        widths, links, sizes = self.widths.astype(float), self._links_of_groups, self.program.blocks
        blocks = self.around @ (4 * sizes**3.0) + self.around**2.0 @ triangle_size(sizes)
        groups = (widths**3 / 3 + widths * links * (widths + links)).sum()
        return float(blocks + groups + len(self.order) * float(self.bandwidth) ** 2)
