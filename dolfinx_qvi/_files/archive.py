"""The file of a checkpoint or saved solution. Every rank writes and reads its own share."""

import json
import os
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.spaces import bounding_box, global_size, is_lagrange, owned
from dolfinx_qvi._files.keys import coefficient_keys, digest, look_up
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, mix, offset

VERSION = 1
_MAGIC = b"DOLFINX-QVI\n"
_PREFIX = struct.Struct("<12sIQ")  # The magic, and the header's CRC-32 and length.
_ENTRY = np.dtype([("key", "<u8"), ("value", "<f8")])
_SAME_BOX = 1e-10  # Of the extent: a mesh may have been through a text file since.


@dataclass(frozen=True)
class _Field:
    function: fem.Function
    keys: Array
    identity: dict[str, Any]


class Archive:
    """Writes and reads these functions. Those that are not Lagrange are left out.

    The signs of other elements' coefficients depend on the partition.
    """

    def __init__(self, path: Path, functions: Mapping[str, fem.Function | None]) -> None:
        self.path = path
        self.fields: dict[str, _Field] = {}
        for name, f in functions.items():
            if f is not None and is_lagrange(f.function_space):
                self._mesh = mesh = f.function_space.mesh
                keys = coefficient_keys(f)
                identity = {"size": global_size(f.function_space), "keys": digest(mesh.comm, keys)}
                self.fields[name] = _Field(f, keys, identity)
        self._comm = self._mesh.comm
        self._box = np.array(bounding_box(self._mesh))

    def write(self, contents: Mapping[str, Any]) -> None:
        """Replace the file in one step, or leave it as it is."""
        comm, fields = self._comm, self.fields.values()
        described = [
            {"name": name, **f.identity, "checksum": _checksum(comm, f.keys, owned(f.function))}
            for name, f in self.fields.items()
        ]
        header = {"version": VERSION, "box": self._box.tolist(), "fields": described, **contents}
        text = comm.bcast(json.dumps(header).encode())
        firsts = [offset(comm, len(f.keys)) for f in fields]
        partial = self.path.with_name(f".{self.path.name}.partial")
        try:
            with collective(comm):
                if comm.rank == 0:
                    self.path.parent.mkdir(parents=True, exist_ok=True)
                    partial.write_bytes(_PREFIX.pack(_MAGIC, zlib.crc32(text), len(text)) + text)
            with collective(comm), partial.open("r+b") as file:
                start = _PREFIX.size + len(text)
                for field, first in zip(fields, firsts, strict=True):
                    entries = np.empty(len(field.keys), _ENTRY)
                    entries["key"], entries["value"] = field.keys, owned(field.function)
                    file.seek(start + first * _ENTRY.itemsize)
                    file.write(entries.tobytes())
                    start += field.identity["size"] * _ENTRY.itemsize
                file.flush()
                os.fsync(file.fileno())
            with collective(comm):
                if comm.rank == 0:
                    partial.replace(self.path)
        except OSError as error:
            if comm.rank == 0 and partial.is_file():
                partial.unlink()
            raise OSError(error.errno, f"cannot write {self.path}: {error.strerror}") from error

    def read(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The header and the owned values of each field, once all are found to be sound."""
        comm = self._comm
        header, start = read_header(comm, self.path)
        stored = {field["name"]: field for field in header["fields"]}
        extent = np.ptp(self._box, axis=0).max()
        same_box = np.allclose(header["box"], self._box, rtol=0, atol=_SAME_BOX * extent)
        if not same_box or not self.fields["u"].identity.items() <= stored["u"].items():
            raise ValueError(
                f"{self.path} belongs to another mesh (it has {stored['u']['size']} nodes, and "
                f"this one {self.fields['u'].identity['size']})"
            )
        if stored.keys() != self.fields.keys() or not all(
            field.identity.items() <= stored[name].items() for name, field in self.fields.items()
        ):
            raise ValueError(f"{self.path} belongs to another model: the state's space differs")
        values = {}
        for name, field in stored.items():
            first, end = (field["size"] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
            with collective(comm):
                entries = np.fromfile(
                    self.path, _ENTRY, end - first, offset=start + first * _ENTRY.itemsize
                )
            keys, numbers = entries["key"].astype(np.uint64), entries["value"].astype(float)
            if _checksum(comm, keys, numbers) != field["checksum"]:
                raise ValueError(f"{self.path} is damaged: the checksum of {name} is wrong")
            values[name] = look_up(comm, keys, numbers, self.fields[name].keys)
            start += field["size"] * _ENTRY.itemsize
        return header, values


def _checksum(comm: MPI.Comm, keys: Array, values: Array) -> str:
    return digest(comm, mix(keys) + np.ascontiguousarray(values).view(np.uint64))


def read_header(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], int]:
    """The header, and where the entries start."""
    found = None
    with collective(comm):
        if comm.rank == 0:
            found = _parse_header(path)
    return comm.bcast(found)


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
    expected = start + _ENTRY.itemsize * sum(field["size"] for field in header["fields"])
    if size != expected:
        raise ValueError(f"{path} is damaged: it has {size} bytes instead of {expected}")
    return header, start
