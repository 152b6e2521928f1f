"""All that differs between the versions and builds of PETSc that the package supports."""

import ctypes

from petsc4py import PETSc

HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")

_LIBRARY = ctypes.PyDLL(PETSc.__file__)  # petsc4py's own library leads to PETSc's.


def call_petsc(function: str, *arguments: object) -> None:
    """Call a function of PETSc that petsc4py does not wrap."""
    if code := getattr(_LIBRARY, function)(*arguments):
        raise PETSc.Error(code)


def option_was_read(name: str) -> bool:
    """Whether any object has asked for this option of the global database."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    used = ctypes.c_int(0)  # petsc4py 3.22 does not wrap the function.
    call_petsc("PetscOptionsUsed", None, name.encode(), ctypes.byref(used))
    return bool(used.value)
