"""The conic dual, which is the smaller program where the variables are the entries of a matrix.

    min c'x + k  with  Ax + b in K        has the dual        max k - b'z  with  A'z = c, z in K*

(Lagrange's, for a self-dual K; the multiplier of an equality is free). A row that holds the single variable x_j,
with the coefficient a, gives its multiplier as (c_j - the other rows' terms) / a, so it adds no variable.
"""

import numpy as np
from scipy import sparse

from momentsdp.conic.program import ConicProgram


def dual_program(program: ConicProgram) -> ConicProgram:
    """In the opposite sense, with the same stated optimum if either of the two has an interior point."""
    matrix, equalities, rows = program.matrix, program.equalities, len(program.offset)
    single = np.flatnonzero(np.diff(matrix.indptr) == 1)
    single = single[(single >= equalities) & (matrix.data[matrix.indptr[single]] != 0)]
    solved, first = np.unique(matrix.indices[matrix.indptr[single]], return_index=True)
    pivots = single[first]
    kept, unsolved = np.delete(np.arange(rows), pivots), np.delete(np.arange(program.variables), solved)
    terms = sparse.csr_array(matrix[kept].T)

    # z = basis @ w + origin, where w holds the multipliers of the kept rows.
    to_pivots = sparse.csr_array((1 / matrix.data[matrix.indptr[pivots]], (pivots, solved)), (rows, program.variables))
    basis = sparse.eye_array(rows, format="csr")[:, kept] - to_pivots @ terms
    origin = to_pivots @ program.cost
    in_cones = (sparse.diags_array(1 / program.pairing) @ basis).tocsr()[equalities:]
    return ConicProgram(
        cost=basis.T @ program.offset,
        constant=float(program.offset @ origin - program.constant),
        matrix=sparse.csr_array(sparse.vstack([terms[unsolved], in_cones], format="csr")).sorted_indices(),
        offset=np.concatenate([0.0 - program.cost[unsolved], (origin / program.pairing)[equalities:]]),
        equalities=len(unsolved),
        inequalities=program.inequalities,
        blocks=program.blocks,
        maximize=not program.maximize,
    )
