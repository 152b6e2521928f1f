"""The arrays inside PETSc's matrices, which petsc4py hands out only as copies."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._native.routines import Rows
from dolfinx_qvi._petsc.versions import call_petsc
from dolfinx_qvi._runtime.parallel import Array


class Csr(NamedTuple):
    """Views of one rank's rows of an AIJ matrix. They die with it.

    Attributes:
        own: The entries in this rank's columns.
        border: The others.
        ghosts: The global number of each column of ``border``.
    """

    own: Rows
    border: Rows
    ghosts: Array


def csr_of(mat: PETSc.Mat) -> Csr:
    """For reading."""
    blocks, ghosts = _blocks(mat)
    own, *others = (_rows(block, mat.getLocalSize()[0]) for block in blocks)
    if not others:
        nothing = Rows(np.broadcast_to(own.starts[:1], len(own.starts)), *(a[:0] for a in own[1:]))
        return Csr(own, nothing, own.columns[:0])
    return Csr(own, others[0], _view(ghosts, others[0].columns.max(initial=-1) + 1, PETSc.IntType))


@contextmanager
def changing(mat: PETSc.Mat) -> Iterator[Csr]:
    """For writing the values. PETSc then drops what it has derived from them."""
    yield csr_of(mat)
    for block in _blocks(mat)[0]:
        values = ctypes.c_void_p()
        call_petsc("MatSeqAIJGetArray", block, ctypes.byref(values))
        call_petsc("MatSeqAIJRestoreArray", block, ctypes.byref(values))
    mat.stateIncrease()


def clear_zero_pivots(mat: PETSc.Mat) -> None:
    """Once PETSc's SOR has met one, it would fail for any later values too."""
    for block in ctypes.c_void_p(mat.handle), *(_blocks(mat)[0] if is_aij(mat) else ()):
        call_petsc("MatFactorClearError", block)


def is_aij(mat: PETSc.Mat) -> bool:
    """Whether the matrix is stored in the way that this module knows."""
    return mat.getType() in ("seqaij", "mpiaij")


def _blocks(mat: PETSc.Mat) -> tuple[list[ctypes.c_void_p], ctypes.c_void_p]:
    handle = ctypes.c_void_p(mat.handle)
    own, border, ghosts = (ctypes.c_void_p() for _ in range(3))
    if mat.getType() == "seqaij":
        return [handle], ghosts
    call_petsc("MatMPIAIJGetSeqAIJ", handle, *map(ctypes.byref, (own, border, ghosts)))
    return [own, border], ghosts


def _rows(block: ctypes.c_void_p, size: int) -> Rows:
    pointers = [ctypes.c_void_p() for _ in range(3)]
    call_petsc("MatSeqAIJGetCSRAndMemType", block, *map(ctypes.byref, pointers), None)
    starts = _view(pointers[0], size + 1, PETSc.IntType)
    entries = starts[-1]
    return Rows(
        starts, _view(pointers[1], entries, PETSc.IntType), _view(pointers[2], entries, np.float64)
    )


def _view(pointer: ctypes.c_void_p, size: int, dtype: Any) -> Array:
    if not (size and pointer.value):
        return np.zeros(size, dtype)
    memory = ctypes.c_char * (int(size) * np.dtype(dtype).itemsize)
    return np.frombuffer(memory.from_address(pointer.value), dtype)
