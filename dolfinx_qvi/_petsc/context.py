"""What the parts of one solver share: its communicator, options, meter and PETSc objects."""

import ctypes
import weakref
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._errors import BuildError
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._native.toolchain import Toolchain
from dolfinx_qvi._petsc.options import Options
from dolfinx_qvi._runtime.work import Meter

_Object = TypeVar("_Object")


def return_free_memory() -> None:
    """Have glibc give freed arrays back, before a block too large for their gaps is allocated."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


class Context:
    """Owns PETSc objects, so that all ranks destroy them together and in the same order."""

    def __init__(
        self,
        comm: MPI.Comm,
        options: Options | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.comm, self.toolchain = comm, Toolchain(comm, jit_options)
        self.options = options or Options("qvi_")
        self.meter = Meter(comm)
        self.notify: Callable[[str], None] = lambda news: None  # Tells the monitor.
        self._objects: dict[int, PETSc.Object] = {}
        self.shared: dict[Hashable, Any] = {}  # Arrays that the equations need not each compute.
        self._filler = np.empty(0)
        self.setback: str | None = None  # Why some of our own code gives way to public calls.
        if comm.size > 1:
            _adopt(self, self._objects)

    @cached_property
    def native(self) -> Routines | None:
        """The loops that are written in C, if they can be built. The first use is collective."""
        with self.meter.phase("compilation"):
            try:
                return Routines(self.toolchain)
            except BuildError as error:
                self.setback = f"its loops in C cannot be built ({error})"
                return None

    def own(self, petsc_object: _Object) -> _Object:
        """Destroy the object on :meth:`close` at the latest."""
        self._objects[id(petsc_object)] = petsc_object
        return petsc_object

    def hollow_vector(self, sizes: tuple[int, int], block_size: int) -> PETSc.Vec:
        """A vector to place arrays in. Its own is never used, so all of them share one."""
        if len(self._filler) < sizes[0]:
            self._filler = np.empty(sizes[0])
        filler = self._filler[: sizes[0]]
        return self.own(PETSc.Vec().createWithArray(filler, sizes, block_size, self.comm))

    def release(self, *petsc_objects: PETSc.Object) -> None:
        """Destroy owned objects now. Collective."""
        for petsc_object in petsc_objects:
            self._objects.pop(id(petsc_object)).destroy()

    def abandon(self, *petsc_objects: PETSc.Object) -> None:
        """Never destroy these. An error inside PETSc leaves borrowed pointers in them."""
        for petsc_object in petsc_objects:
            petsc_object.incRef()

    def close(self) -> None:
        """Destroy everything. Collective."""
        self.release(*reversed(self._objects.values()))
        self.shared.clear()
        PETSc.garbage_cleanup(self.comm)


# By the ranks that share them, in the order of their creation.
_contexts: dict[tuple[int, ...], list[tuple[weakref.ref[Context], dict[int, PETSc.Object]]]] = {}


def _adopt(context: Context, objects: dict[int, PETSc.Object]) -> None:
    """Watch a context, and destroy the objects of those that all its ranks have dropped.

    In parallel, petsc4py only queues a dropped object on its communicator. Each mesh has its own,
    so nothing would ever empty the queue of a mesh that is gone.
    """
    comm = context.comm
    watched = _contexts.setdefault(tuple(comm.allgather(MPI.COMM_WORLD.rank)), [])
    dropped = np.array([alive() is None for alive, _ in watched], dtype=bool)
    comm.Allreduce(MPI.IN_PLACE, dropped, op=MPI.LAND)
    for i in reversed(np.flatnonzero(dropped)):
        for petsc_object in reversed(watched.pop(i)[1].values()):
            petsc_object.destroy()
    watched.append((weakref.ref(context), objects))
