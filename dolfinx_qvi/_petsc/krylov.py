"""Creating KSPs, running them, and reporting their failure."""

from typing import Any

from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.versions import HAS_MUMPS

# Each rank factorises so small a matrix itself, in less time than MUMPS spends on messages.
_TINY = 7000
_MAX_ITERATIONS = 300  # Multigrid that needs more does not suit the matrix.
BEST_RTOL = 1e-13
"""The most that a Krylov method can be asked for before rounding stalls it."""


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a code of ``KSP.ConvergedReason`` or ``SNES.ConvergedReason``."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def create_ksp(
    context: Context, section: str, mat: PETSc.Mat, ksp_type: str, pc_type: str
) -> PETSc.KSP:
    """A KSP under the solver's prefix that has not read its options yet."""
    ksp = context.own(PETSc.KSP().create(context.comm))
    ksp.setOptionsPrefix(context.options.prefix + section)
    ksp.setType(ksp_type)
    ksp.setTolerances(atol=0.0, max_it=_MAX_ITERATIONS)
    ksp.setOperators(mat)
    ksp.getPC().setType(pc_type)
    context.options.suggest(
        section, factorization_options(context, section, mat) if pc_type == "lu" else {}
    )
    return ksp


def factorization_options(context: Context, section: str, mat: PETSc.Mat) -> dict[str, Any]:
    """The options for an LU preconditioner, with MUMPS where PETSc has it."""
    options: dict[str, Any] = {"pc_type": "lu"}
    if HAS_MUMPS:
        # Room for the pivots that change with the active set, after the analysis.
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    configured = context.options.chosen(section + "pc_", section + "mat_")
    if context.comm.size == 1 or mat.getSize()[0] > _TINY or configured:
        return options
    return _on_each_rank(options)


def cholesky_options(context: Context) -> dict[str, Any]:
    """Those for PETSc's own factor of a small matrix. It does not pivot, so CG must check it."""
    options = {
        "pc_type": "cholesky",
        "pc_factor_mat_ordering_type": "nd",
        "pc_factor_shift_type": "nonzero",
    }
    return options if context.comm.size == 1 else _on_each_rank(options)


def _on_each_rank(options: dict[str, Any]) -> dict[str, Any]:
    return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}


def failure(ksp: PETSc.KSP, system: str) -> StepFailure | None:
    """The failure of the last solve, if it failed."""
    code = ksp.getConvergedReason()
    if code > 0:
        return None
    singular = code == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
    name = reason_name(PETSc.KSP.ConvergedReason, code)
    return StepFailure(
        "singular" if singular else "inner_solver",
        f"the {system} system {'is singular' if singular else 'was not solved'}: its KSP "
        f"(-{ksp.getOptionsPrefix()}) ended with {name} after "
        f"{ksp.getIterationNumber()} iterations",
    )
