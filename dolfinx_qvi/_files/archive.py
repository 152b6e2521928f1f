"""The file of a checkpoint or saved solution, which opens on any number of ranks."""

import errno
import json
import struct
import warnings
import zlib
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import count as counting
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.spaces import (
    bounding_box,
    cell_count,
    global_size,
    is_lagrange,
    owned,
    owned_size,
)
from dolfinx_qvi._files.by_cell import ByCell
from dolfinx_qvi._files.disk import SharedFile, drafts, require_room
from dolfinx_qvi._files.keys import Naming, Table, digest
from dolfinx_qvi._files.stored_mesh import StoredMesh, checksum, record_type
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, count, mix, offset

VERSION = 5
_MAGIC = b"DOLFINX-QVI\n"
_PREFIX = struct.Struct("<12sIQ")  # The magic, and the header's CRC-32 and length.
_ENTRY = np.dtype([("key", "<u8"), ("value", "<f8")])
_SAME_BOX = 1e-10  # Of the extent: a mesh may have been through a text file since.
_FRUITLESS = 30  # Roundings in a row that find no more keys of version 1, before we give up.


@dataclass(frozen=True)
class Contents:
    """What a sound file holds: its header, and the owned keys and values of each field."""

    header: dict[str, Any]
    keys: dict[str, Array]
    values: dict[str, Array]


class Archive:
    """Writes and reads u, any state, and the ``others`` of a run.

    A state that is not Lagrange is left out. The signs of such elements' coefficients depend on the
    partition, so the other functions that have them are kept by cell.

    Attributes:
        unknowns: The first two by name, as far as they are kept.
        functions: All of them.
    """

    def __init__(
        self,
        path: Path,
        u: fem.Function,
        state: fem.Function | None,
        others: Mapping[str, fem.Function] | None = None,
    ) -> None:
        self.path, self._is_of_a_run = path, others is not None
        self.unknowns = {"u": u}
        if state is not None and is_lagrange(state.function_space):
            self.unknowns["state"] = state
        self.functions = self.unknowns | dict(others or {})
        self._by_cell = {
            name: ByCell(f)
            for name, f in self.functions.items()
            if not is_lagrange(f.function_space)
        }
        self._stored = self.functions | {name: own.function for name, own in self._by_cell.items()}
        self._mesh = mesh = u.function_space.mesh
        self._comm = mesh.comm
        self._cells = f"{cell_count(mesh)} {mesh.topology.cell_type.name} cells"

    @cached_property
    def keys(self) -> dict[str, Array]:
        """Those of the unknowns' owned coefficients, as :meth:`write` makes them. Collective."""
        return {
            name: self._naming.keys(f) if name in self._by_cell else self._stored_keys[name]
            for name, f in self.unknowns.items()
        }

    @cached_property
    def _stored_keys(self) -> dict[str, Array]:
        return {name: self._naming.keys(f) for name, f in self._stored.items()}

    @cached_property
    def _naming(self) -> Naming:
        return Naming.safe(self._mesh)

    def write(self, contents: Mapping[str, Any], mesh: StoredMesh | None = None) -> None:
        """Replace the file in one step, or leave it as it is."""
        comm, described, shares = self._comm, [], []
        for own in self._by_cell.values():
            own.pack()
        for name, f in self._stored.items():
            keys = self._stored_keys[name]
            entries = np.empty(len(keys), _ENTRY)
            entries["key"], entries["value"] = keys, owned(f)
            sums = {"keys": digest(comm, keys), "checksum": _checksum(comm, entries)}
            described.append({"name": name, "size": global_size(f.function_space), **sums})
            shares.append(entries)
        header = {"version": VERSION, **vars(self._naming), "cells": self._cells}
        if mesh:
            header["mesh"] = mesh.header
            shares.append(mesh.records)
        text = comm.bcast(json.dumps({**header, "fields": described, **contents}).encode())
        head = np.frombuffer(_PREFIX.pack(_MAGIC, zlib.crc32(text), len(text)) + text, np.uint8)
        parts, end = [(0, head[: None if comm.rank == 0 else 0])], len(head)
        for entries in shares:
            parts.append((end + offset(comm, entries.nbytes), entries.view(np.uint8)))
            end += comm.allreduce(entries.nbytes)

        with drafts(comm, self.path) as folder:
            require_room(comm, folder, end)
            with closing(SharedFile(comm, folder / self.path.name, create=True)) as file:
                for start, data in parts:
                    file.write(start, data)
                file.sync()
                # Open MPI can report success for a write that a quota has cut short.
                for start, data in parts:
                    if count(comm, file.read(start, len(data), data.dtype) != data):
                        raise OSError(errno.EIO, "it was cut short, as by a full disk or a quota")

    def read(self) -> Contents:
        """The contents, once all are found to be sound, and to belong to these functions."""
        comm, keys, values = self._comm, {}, {}
        header, start = read_header(comm, self.path)
        self._check_sizes(header)
        with closing(SharedFile(comm, self.path)) as file:
            for field in header["fields"]:
                if (name := field["name"]) not in self._stored:
                    break  # Those of a run come last.
                size = owned_size(self._stored[name].function_space)
                entries = file.read(start + offset(comm, size) * _ENTRY.itemsize, size, _ENTRY)
                if _checksum(comm, entries) != field["checksum"]:
                    raise ValueError(f"{self.path} is damaged: the checksum of {name} is wrong")
                keys[name], values[name] = self._matched(header, name, entries)
                start += field["size"] * _ENTRY.itemsize
        for name, own in self._by_cell.items():
            keys[name] = _naming_of(header).keys(self.functions[name])
            values[name] = own.unpacked(values[name])
        return Contents(header, keys, values)

    def _check_sizes(self, header: Mapping[str, Any]) -> None:
        theirs = {field["name"]: field["size"] for field in header["fields"]}
        ours = {name: global_size(f.function_space) for name, f in self._stored.items()}
        box = np.array(bounding_box(self._mesh))
        tolerance = _SAME_BOX * np.ptp(box, axis=0).max()
        if theirs["u"] != ours["u"]:
            own = ". read_mesh opens its own" * ("mesh" in header)
            kind = "coefficients" if self._stored["u"].ufl_shape else "nodes"
            raise self._foreign("u", f"it has {theirs['u']} {kind}, and this one {ours['u']}{own}")
        if header.get("cells", self._cells) != self._cells:
            raise self._foreign("u", f"it has {header['cells']}, and this one {self._cells}")
        if not np.allclose(header["box"], box, rtol=np.finfo(float).eps, atol=tolerance):
            raise self._foreign("u", f"it spans {header['box']}, and this one {box.tolist()}")
        for name in sorted({*theirs, *ours}) if self._is_of_a_run else ["state"]:
            there, here = theirs.get(name, 0), ours.get(name, 0)
            if there != here:
                raise self._foreign(name, f"its {name} has {there} values, and this one {here}")

    def _matched(self, header: Mapping[str, Any], name: str, entries: Array) -> tuple[Array, Array]:
        """The keys and values of the owned coefficients, from any share of the file's entries."""
        comm, f, old = self._comm, self._stored[name], header["version"] == 1
        naming = _naming_of(header)
        keys, stored = naming.keys(f), entries["value"].astype(float)
        in_order = not count(comm, keys != entries["key"])
        if in_order and not old:
            return keys, stored
        table = Table(comm, entries["key"].astype(np.uint64), stored)
        twins = f"{self.path} has format version 1, which cannot tell coincident cells apart."
        if in_order:
            if table.ambiguous:
                warnings.warn(
                    f"{twins} They are taken in the file's order, which is right if the mesh is "
                    "partitioned as it was then. Check them, and save the file again.",
                    stacklevel=2,
                )
            return keys, stored
        found, values = table.look_up(keys)
        # Version 1 took no care that rounding leaves the keys alone. Try other roundings.
        missing, gained = count(comm, ~found), 0
        for attempt in counting(1):
            if not (old and 0 < missing < global_size(f.function_space)):
                break
            if attempt > gained + _FRUITLESS:
                break
            lost = np.flatnonzero(~found)
            keys[lost] = naming.keys(f, attempt)[lost]
            found[lost], values[lost] = table.look_up(keys[lost])
            if (left := count(comm, ~found)) < missing:
                missing, gained = left, attempt
        if missing and name != "u":
            raise self._foreign(name, f"its {name} lies in another space")
        if missing:
            order = ", or its coincident cells were given in another order" * naming.numbered
            raise self._foreign(name, f"its nodes lie elsewhere or form other cells{order}")
        if table.ambiguous:
            raise ValueError(f"{twins} Load it on as many ranks as wrote it, and save it again.")
        return keys, values

    def _foreign(self, field: str, difference: str) -> ValueError:
        kind = "mesh" if field == "u" else "model"
        return ValueError(f"{self.path} belongs to another {kind}: {difference}")


def _naming_of(header: Mapping[str, Any]) -> Naming:
    return Naming(*(header[k] for k in ("box", "bits", "numbered") if k in header))


def _checksum(comm: MPI.Comm, entries: Array) -> str:
    keys, values = entries["key"].astype(np.uint64), entries["value"].astype(float)
    return digest(comm, mix(keys) + values.view(np.uint64))


def read_header(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], int]:
    """The header, and where the entries start."""
    found = None
    with collective(comm):
        if comm.rank == 0:
            found = _parse_header(path)
    return comm.bcast(found)


def read_stored_mesh(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], StoredMesh]:
    """The header, and a share of the mesh. Collective."""
    header, start = read_header(comm, path)
    if not (mesh := header.get("mesh")):
        raise ValueError(f"{path} holds no mesh: only the files of an adaptive solve do")
    first, end = (mesh["size"] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    kind = record_type(mesh)
    with closing(SharedFile(comm, path)) as file:
        records = file.read(start + _field_bytes(header) + first * kind.itemsize, end - first, kind)
    if checksum(comm, records) != mesh["checksum"]:
        raise ValueError(f"{path} is damaged: the checksum of its mesh is wrong")
    return header, StoredMesh(mesh, records)


def _field_bytes(header: Mapping[str, Any]) -> int:
    return _ENTRY.itemsize * sum(field["size"] for field in header["fields"])


def _parse_header(path: Path) -> tuple[dict[str, Any], int]:
    size = path.stat().st_size
    with path.open("rb") as file:
        prefix = file.read(_PREFIX.size)
        if len(prefix) < _PREFIX.size or not prefix.startswith(_MAGIC):
            raise ValueError(f"{path} is damaged, or is no checkpoint of dolfinx_qvi")
        _, crc, length = _PREFIX.unpack(prefix)
        text = file.read(min(length, size))
    if len(text) != length or zlib.crc32(text) != crc:
        raise ValueError(f"{path} is damaged: the checksum of its header is wrong")
    header = json.loads(text)
    if header["version"] > VERSION:
        raise ValueError(f"{path} has format version {header['version']}: upgrade dolfinx_qvi")
    start = _PREFIX.size + length
    expected = start + _field_bytes(header)
    if mesh := header.get("mesh"):
        expected += mesh["size"] * record_type(mesh).itemsize
    if size != expected:
        raise ValueError(f"{path} is damaged: it has {size} bytes instead of {expected}")
    return header, start
