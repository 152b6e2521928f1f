"""Writes the fields of many results under one XDMF file, and takes up one that was cut short."""

import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._files.checkpoint import refuse_existing
from dolfinx_qvi._files.claims import claimed
from dolfinx_qvi._files.disk import drafts
from dolfinx_qvi._files.field_grid import fields_on, grid_of
from dolfinx_qvi._files.fields import checked_path, comm_of, write_grid
from dolfinx_qvi._qvi.extra import Extra
from dolfinx_qvi._qvi.result import Result, background_of
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, count

_SAME = 1e-13  # Times that a resumed loop has summed in another order differ by less.
_FRAME = """<?xml version='1.0' encoding='utf-8'?>
<Xdmf Version="3.0">
  <Domain>
    <Grid Name="series" GridType="Collection" CollectionType="Temporal">
      {}
    </Grid>
  </Domain>
</Xdmf>"""
_DEPTH = 3  # That of a step in it.


class _Layout(NamedTuple):
    """The mesh of the last step, with its points, its grid's size, and what describes that."""

    mesh: Mesh
    points: Array
    size: int
    elements: list[Element]


class TimeSeries:
    """The results of a time loop or a sweep, as one XDMF file that ParaView plays.

    Each step gets an HDF5 file beside it, such as ``sheet.0003.h5`` for ``sheet.xdmf``. The series
    is whole after each step, so there is nothing to close. The mesh may differ from step to step.

    Args:
        path: The ``.xdmf`` file.
        names: Other names for the fields, as for :func:`write_fields`.
        extra: Likewise further fields, which are evaluated at each step.
        overwrite: Replace an earlier series, when the first step is written.
        resume: Go on with any earlier series. The first step that is written replaces those that
            have its time or a later one, which in a falling series is a smaller one.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        names: Mapping[str, str] | None = None,
        extra: Extra = None,
        overwrite: bool = False,
        resume: bool = False,
    ) -> None:
        self._series = Series(checked_path(path), overwrite=overwrite, resume=resume)
        self._names, self._extra = names, extra
        self._falls: bool | None = None

    @signals.held()
    def write(self, result: Result, time: float | None = None) -> None:
        """Add a step. Collective.

        Args:
            result: Gives the fields. One that only tells of a run's early end adds nothing.
            time: The time or the swept value, which no other step may have. By default the time
                of a result of :func:`evolve`, and otherwise the number of the earlier steps.
        """
        comm, moment = comm_of(result), background_of(result).moment
        with collective(comm):
            time = None if time is None else _number(time)
        if moment and moment.time is None:
            return
        if time is None and moment:
            time = self._time_of(moment.time, falls=moment.falls)
        grid, own = grid_of(result.u), result.u.function_space.mesh
        fields = fields_on(grid, result, self._names, self._extra)
        self._series.add(grid, fields, time, source=own, falls=moment == (time, True))

    def _time_of(self, time: float | None, *, falls: bool) -> float | None:
        if self._falls not in (None, falls):
            raise ValueError(
                "this run goes back over the times of the one before, as in unloading. Give each "
                "step a time of your own, such as its number."
            )
        self._falls = falls
        return time


class Series:
    """The files behind a :class:`TimeSeries`, for any functions at the points of a mesh."""

    def __init__(self, path: Path, *, overwrite: bool, resume: bool) -> None:
        self._path, self._overwrite, self._resume = path, overwrite, resume
        self._steps: dict[float, str] = {}  # Their XML by time, in the order of their files.
        self._last: _Layout | None = None
        self._stamp: tuple[int, int] | None = None

    def add(
        self,
        mesh: Mesh,
        fields: list[fem.Function],
        time: float | None,
        *,
        source: Mesh | None = None,
        falls: bool = False,
    ) -> None:
        """Add a step. Collective.

        Args:
            mesh: That of the fields.
            fields: The fields.
            time: By default the number of the earlier steps.
            source: Any mesh that it is made from anew for each step.
            falls: Whether the times are known to fall.
        """
        comm, path = mesh.comm, self._path
        with claimed(comm, path):
            is_first = self._last is None
            if not is_first and self._first_file(comm) not in (self._stamp, None):
                raise OSError(f"another job or TimeSeries has replaced {path}: choose another path")
            steps = _stored(comm, path) if is_first and self._resume else self._steps
            time = comm.bcast(float(len(steps) if time is None else time))
            if is_first:
                steps = _before(steps, time, falls=falls)
            elif time in steps:
                raise ValueError(f"time must differ from all earlier ones, not {time!r}")
            old = self._in_the_way(comm, steps) if is_first else []
            self._add(mesh, source or mesh, fields, time, steps, old)
            self._stamp = self._first_file(comm)

    def _first_file(self, comm: MPI.Comm) -> tuple[int, int] | None:
        """What tells the first step's file from that of any other series."""
        stamp = None
        if comm.rank == 0:
            with suppress(OSError):
                status = self._path.with_suffix(".0000.h5").stat()
                stamp = status.st_ino, status.st_mtime_ns
        return comm.bcast(stamp)

    def _add(
        self,
        mesh: Mesh,
        own: Mesh,
        fields: list[fem.Function],
        time: float,
        steps: dict[float, str],
        old: list[Path],
    ) -> None:
        path, comm = self._path, mesh.comm
        size = mesh.geometry.index_map().size_global
        known = self._as_before(own, size)
        with drafts(comm, path, old) as folder:
            step = folder / f"{path.stem}.{len(steps):04d}.xdmf"
            grid = write_grid(step, mesh, fields, with_mesh=not known)
            grid[:0] = known
            SubElement(grid, "Time", Value=repr(time))
            steps = steps | {time: _text(grid)}
            with collective(comm):
                if comm.rank == 0:
                    grids = ("\n" + "  " * _DEPTH).join(steps[moment] for moment in sorted(steps))
                    (folder / path.name).write_text(_FRAME.format(grids), encoding="utf-8")
        self._steps, self._last = steps, _Layout(own, own.geometry.x.copy(), size, grid[:2])

    def _as_before(self, mesh: Mesh, size: int) -> list[Element]:
        """What describes the last step's grid, if it serves for this mesh and so many points."""
        last = self._last
        if last is None or last.mesh is not mesh or last.size != size:
            return []
        return [] if count(mesh.comm, last.points != mesh.geometry.x) else last.elements

    def _in_the_way(self, comm: MPI.Comm, kept: Mapping[float, str]) -> list[Path]:
        """The files of an earlier series that must go, if they may."""
        found = files_of_steps(self._path)
        files = comm.bcast([file for number, file in found.items() if number >= len(kept)])
        for target in [self._path, *files[:1]]:
            refuse_existing(
                comm, target, self._overwrite or self._resume, "resume=True or overwrite=True"
            )
        return files


def files_of_steps(path: Path) -> dict[int, Path]:
    """The HDF5 files beside the XDMF file of a series, by the numbers of their steps."""
    numbered = ((_number_of(path, file.name), file) for file in path.parent.glob("*.h5"))
    return {number: file for number, file in numbered if number is not None}


def _number(time: object) -> float:
    if isinstance(time, fem.Constant):
        time = time.value[()]
    if isinstance(time, bool) or not isinstance(time, Real):
        raise TypeError(f"time must be a number, not {time!r}")
    if not math.isfinite(time):
        raise ValueError(f"time must be finite, not {time!r}")
    return float(time)


def _number_of(path: Path, name: str) -> int | None:
    """That of the step whose file has this name."""
    found = re.fullmatch(rf"{re.escape(path.stem)}\.(\d{{4,}})\.h5", name)
    return int(found[1]) if found else None


def _text(grid: Element) -> str:
    """A long series is joined from text, since writing its whole tree anew would be slow."""
    ElementTree.indent(grid, level=_DEPTH)
    return ElementTree.tostring(grid, encoding="unicode").strip()


def _stored(comm: MPI.Comm, path: Path) -> dict[float, str]:
    """The steps of any series that is there, in the order in which they were written."""
    found = {}
    with collective(comm):
        if comm.rank == 0 and path.exists():
            try:
                root = ElementTree.parse(path).getroot()
                for grid in root.findall("Domain/Grid[@CollectionType='Temporal']/Grid"):
                    source = grid.findtext("Attribute/DataItem", "").strip().rpartition(":")[0]
                    time = float(grid.findall("Time")[0].attrib["Value"])
                    found[_number_of(path, source)] = time, _text(grid)
            except (ElementTree.ParseError, LookupError, ValueError):
                found.clear()
            if not found or set(found) != set(range(len(found))):
                raise ValueError(f"{path} is damaged, or is no TimeSeries that could be resumed")
    return comm.bcast(dict(found[number] for number in range(len(found))))


def _before(steps: dict[float, str], time: float, *, falls: bool) -> dict[float, str]:
    """Those that were written before a step with this time was, or would have been."""
    times = list(steps)
    same = [i for i, t in enumerate(times) if math.isclose(t, time, rel_tol=_SAME)]
    if same:
        return {t: steps[t] for t in times[: same[0]]}
    sign = -1 if (times[-1] < times[-2] if len(times) > 1 else falls) else 1
    while times and sign * times[-1] > sign * time:
        times.pop()
    return {t: steps[t] for t in times}
