"""Python functions that PETSc calls. An exception cannot safely unwind through it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._runtime.parallel import Array

Function = Callable[[Array], Array | float]


class Actions:
    """The functions of one Krylov solve.

    The first exception is kept. From then on all of them give NaN, which stops the solve.
    """

    def __init__(self) -> None:
        self._functions: list[Function] = []
        self._error: BaseException | None = None

    def guarded(self, function: Function) -> Function:
        """The same, but it raises nothing, and holds nothing once the actions are finished."""
        self._functions.append(function)
        return partial(self._call, len(self._functions) - 1)

    def add(self, function: Function) -> "_Action":
        """The context of a matrix or preconditioner of type python."""
        return _Action(self.guarded(function))

    def matrix(self, context: Context, function: Function, rows: int, columns: int) -> PETSc.Mat:
        """A matrix that acts as the function does."""
        sizes = [(rows, PETSc.DETERMINE), (columns, PETSc.DETERMINE)]
        mat = context.own(PETSc.Mat().createPython(sizes, self.add(function), comm=context.comm))
        mat.setUp()
        return mat

    def _call(self, index: int, x: Array) -> Array | float:
        try:
            if self._error is None:
                return self._functions[index](x)
        except BaseException as error:
            self._error = error
        return np.nan

    def finish(self) -> None:
        """Drop the functions, which may refer back to their matrices, and raise what they did."""
        error, self._error, self._functions = self._error, None, []
        if error is not None:
            raise error


class _Action:
    def __init__(self, function: Function) -> None:
        self._function = function

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, plus: Array | float = 0.0) -> None:
        np.add(self._function(x.array_r.copy()), plus, out=y.array_w)

    apply = mult

    def multAdd(self, _: PETSc.Mat, x: PETSc.Vec, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc's default would allocate a vector each time."""
        self.mult(_, x, y, b.array_r)
