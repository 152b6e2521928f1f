"""All that differs between the versions and builds of PETSc that the package supports."""

import ctypes

from petsc4py import PETSc

HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")


def option_was_read(name: str) -> bool:
    """Whether any object has asked for this option of the global database."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    # petsc4py 3.22 does not wrap the function, which its own library leads to.
    used = ctypes.c_int(0)
    if code := ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(
        None, name.encode(), ctypes.byref(used)
    ):
        raise PETSc.Error(code)
    return bool(used.value)
