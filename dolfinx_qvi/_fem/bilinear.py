"""A bilinear form whose matrix is assembled only when its data have changed."""

from collections.abc import Callable
from functools import cached_property

import ufl

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler, digest, values_of
from dolfinx_qvi._petsc.block_diagonal import Blocks
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.storage import changing
from dolfinx_qvi._runtime.parallel import Array, count


class BilinearForm:
    """A bilinear form with its matrix, which ``finish`` may change after each assembly."""

    def __init__(
        self, assembler: Assembler, form: ufl.Form, finish: Callable[[Matrix], None] | None = None
    ) -> None:
        self._assembler, self._form, self._finish = assembler, form, finish
        self._compiled = assembler.compile(form)
        self._data = symbolic.data_of(form)
        self._assembled_for: tuple[tuple[int, bytes], int] | None = None
        self._blocks: tuple[Blocks, ...] = ()
        self._beneath: list[tuple[Array, Array]] = []  # The places of those, and what lay there.

    @cached_property
    def matrix(self) -> Matrix:
        """The matrix, with the entries that were last assembled."""
        return self._assembler.allocate(self._form, self._compiled)

    def is_current(self) -> bool:
        """Whether the matrix is that for the present values of the form's data. Collective."""
        return self._holds(self._stamp())

    def current(self) -> Matrix:
        """The matrix for the present values of the form's data."""
        if not self._holds(stamp := self._stamp()):
            self._assembler.matrix(self._compiled, self.matrix)
            if self._finish:
                self._finish(self.matrix)
            self._beneath = []
            if self._blocks:
                self._overlay()
            self._assembled_for = stamp, self.matrix.version
        return self.matrix

    def add(self, blocks: tuple[Blocks, ...]) -> None:
        """From now on have the matrix hold these too, in place of any before. Collective."""
        sizes, self._blocks = [len(rows) for rows, _ in blocks + self._blocks], blocks
        if self._assembled_for and sizes and count(self._assembler.context.comm, sizes):
            stamp, version = self._assembled_for
            self._overlay()
            self._assembled_for = stamp, version + 1

    def doubt(self) -> None:
        """Have DOLFINx check the next assembly."""
        self._compiled.doubted = True

    def _overlay(self) -> None:
        with changing(self.matrix.mat) as csr:
            while self._beneath:
                places, values = self._beneath.pop()
                csr.own.values[places] = values
            for blocks in self._blocks:
                places = blocks.places(csr.own)
                self._beneath.append((places, csr.own.values[places]))
                csr.own.values[places] += blocks.values
        self.matrix.changed()

    def _stamp(self) -> tuple[int, bytes]:
        return self._assembler.geometry_version, digest(map(values_of, self._data))

    def _holds(self, stamp: tuple[int, bytes]) -> bool:
        stale = self._assembled_for != (stamp, self.matrix.version)
        return not count(self._assembler.context.comm, stale)
