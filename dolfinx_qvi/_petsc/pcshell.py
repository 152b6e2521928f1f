"""A preconditioner that can also apply itself and the matrix in one, as petsc4py's cannot."""

import ctypes
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.actions import Actions, Function
from dolfinx_qvi._petsc.versions import call_petsc
from dolfinx_qvi._runtime.parallel import Array

_Handle = ctypes.c_void_p
_APPLY = ctypes.CFUNCTYPE(ctypes.c_int, _Handle, _Handle, _Handle)
_APPLY_BOTH = ctypes.CFUNCTYPE(ctypes.c_int, _Handle, ctypes.c_int, _Handle, _Handle, _Handle)


def make_shell(
    pc: PETSc.PC, name: str, actions: Actions, apply: Function, left: Function, right: Function
) -> None:
    """Make it a PCSHELL of these functions, which serve until the actions are finished.

    Args:
        pc: A preconditioner M⁻¹, which has its matrix A.
        name: For ``-ksp_view``.
        actions: Those of the solve.
        apply: M⁻¹.
        left: M⁻¹A.
        right: AM⁻¹.
    """
    size, handle = pc.getOperators()[0].getLocalSize()[0], _Handle(pc.handle)
    alone, *by_side = (actions.guarded(function) for function in (apply, left, right))

    def call(function: Callable[[Array], Array | float], x: int, y: int) -> int:
        with _Values(x, size, "Read") as source, _Values(y, size, "Write") as target:
            target[:] = function(source)
        return 0

    callbacks = (
        _APPLY(lambda _, x, y: call(alone, x, y)),
        _APPLY_BOTH(lambda _, side, x, y, __: call(by_side[side != PETSc.PC.Side.LEFT], x, y)),
    )
    pc.setType("shell")
    pc.setAttr("callbacks", callbacks)
    call_petsc("PCShellSetName", handle, name.encode())
    call_petsc("PCShellSetApply", handle, callbacks[0])
    call_petsc("PCShellSetApplyBA", handle, callbacks[1])


class _Values:
    """Those of a vector that PETSc has passed by its address, for the time of a block."""

    def __init__(self, vector: int, size: int, access: str) -> None:
        self._vector, self._size, self._access = _Handle(vector), size, access
        self._array = ctypes.POINTER(ctypes.c_double)()

    def __enter__(self) -> Array:
        call_petsc(f"VecGetArray{self._access}", self._vector, ctypes.byref(self._array))
        return np.ctypeslib.as_array(self._array, (self._size,)) if self._size else np.empty(0)

    def __exit__(self, *_: object) -> None:
        call_petsc(f"VecRestoreArray{self._access}", self._vector, ctypes.byref(self._array))
