"""Counts the negative eigenvalues of a symmetric matrix, by the signs of a factor's pivots."""

from petsc4py import PETSc

from dolfinx_qvi._petsc.matrix import Matrix

_SECTION = "inertia_"
# Without ScaLAPACK for the last front, whose pivots MUMPS does not count, and with room to pivot.
_MUMPS = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,
    "mat_mumps_icntl_14": 200,
    "mat_mumps_icntl_24": 1,  # PETSc insists on a search for null pivots.
    "mat_mumps_cntl_3": -1e-300,  # But the small ones of rows that are held are none.
}


def negative_eigenvalues(matrix: Matrix) -> int | None:
    """Their number, or ``None`` if the factorisation fails. It needs MUMPS. Collective."""
    context = matrix.context
    pc = context.own(PETSc.PC().create(context.comm))
    try:
        with context.meter.phase("factorization"), context.options.blamed(_SECTION):
            context.options.suggest(_SECTION, _MUMPS)
            pc.setOptionsPrefix(context.options.prefix + _SECTION)
            pc.setOperators(matrix.mat)
            pc.setFromOptions()
            pc.setUp()
            return None if pc.getFailedReason() else pc.getFactorMatrix().getInertia()[0]
    finally:
        context.options.suggest(_SECTION, {})
        context.release(pc)
