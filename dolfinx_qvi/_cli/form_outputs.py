"""What the command ``form`` prints, and the files of its folder."""

import argparse
import json
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._cli.folder import (
    CUT_PICTURE,
    FIELDS,
    PART,
    PART_PICTURE,
    SERIES,
    SUMMARY,
    TABLE,
    outdated_by_a_step,
)
from dolfinx_qvi._cli.form_setup import settings_of
from dolfinx_qvi._cli.printing import say
from dolfinx_qvi._cli.summary import summarize, write_summary
from dolfinx_qvi._cli.table import Table
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._files.disk import drafts
from dolfinx_qvi._files.fields import write_functions
from dolfinx_qvi._files.mould import IN_MILLIMETRES
from dolfinx_qvi._files.series import Series
from dolfinx_qvi._files.shells import Triangles
from dolfinx_qvi._files.surface_fields import MovingSurface
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._runtime.failures import heed_signals
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._sheets.part import Figures, Reader
from dolfinx_qvi._sheets.process import Forming
from dolfinx_qvi._sheets.tool import turning
from dolfinx_qvi.plot._part import Shown, draw_cut, draw_part
from dolfinx_qvi.plot._support import PlotError, on_first_rank

_HEADER = "step      pressure     thinnest   formed  linear solves   seconds"


def unit_of(arguments: argparse.Namespace) -> str:
    """That of lengths, if it is known."""
    return "mm" if arguments.mould.suffix.lower() in IN_MILLIMETRES and not arguments.scale else ""


class Outputs:
    """Those of one run, in the coordinates of the mould's file. All of it is collective.

    Attributes:
        reader: That of the sheet.
    """

    def __init__(self, arguments: argparse.Namespace, forming: Forming, *, resumes: bool) -> None:
        self._arguments, self._forming, self.reader = arguments, forming, Reader(forming)
        self._comm, self._out, self._back = (
            forming.sheet.mesh.comm,
            arguments.out,
            turning(arguments.up),
        )
        self._surface = MovingSurface(self._comm, self.reader.triangles, forming.flat)
        self._series = Series(self._out / SERIES, overwrite=True, resume=resumes)
        self._table = Table(self._comm, self._out / TABLE, "time", resume=resumes)
        self._has_printed = False

    def add_step(self, result: Result, seconds: float) -> Figures:
        """Save and print one that the sheet holds."""
        forming, fields, time = self._forming, self.reader.fields(), float(self._forming.time)
        figures, pressure = self.reader.figures(fields), forming.pressure
        self._series.add(*self._functions(fields), time)
        solves = result.work.obstacle_steps
        row = {"time": time, "pressure": pressure, "thinnest": figures.thinnest}
        row |= {"formed": figures.formed, "slack": figures.slack, "linear_solves": solves}
        if forming.process.plug is not None:
            row["plug_force"] = float(0.0 - result.contacts[1].force[2])
        self._table.add_row(row, 1.0, outdated_by_a_step(self._arguments))
        load = f"{pressure:.4g}" if time > 0 else f"tools {1 + time:.0%}"
        say(
            f"{_HEADER}\n"
            * (not self._has_printed)
            + f"{len(self._table.rows):4d}  {load:>12}  {figures.thinnest:11.4g}  "
            f"{figures.formed:7.1%}  {solves:13d}  {seconds:8.1f}"
        )
        self._has_printed = True
        return figures

    def place(self, point: Array) -> str:
        """A turned point, for a message."""
        return _point(self._in_the_file(point))

    def save_failure(self, result: Result) -> None:
        """Only a summary, which has no figures. The series shows how far the sheet has come."""
        with drafts(self._comm, self._out / SUMMARY, outdated_by_a_step(self._arguments)) as folder:
            write_summary(self._comm, folder / SUMMARY, self._summary(result, None))

    def save_part(self, result: Result, figures: Figures) -> None:
        """All the files, for the last step."""
        comm, out, fields = self._comm, self._out, self.reader.fields()
        with drafts(comm, out / SUMMARY, outdated_by_a_step(self._arguments)) as folder:
            write_functions(folder / FIELDS, *self._functions(fields))
            self._surface.write_stl(folder / PART, self._forming.positions() @ self._back)
            write_summary(comm, folder / SUMMARY, self._summary(result, figures))
        saved = [PART, FIELDS, SERIES, SUMMARY]
        if not heed_signals(comm):
            whole = self._surface.gathered(self._forming.positions(), fields["thickness"])
            for name in (CUT_PICTURE, PART_PICTURE):
                try:
                    on_first_rank(comm, lambda name=name: self._draw(name, whole, figures))  # type: ignore[misc]
                    saved.append(name)
                except PlotError as error:
                    say(f"dolfinx-qvi: no {name}: {error}", error=True)
        say(f"Saved {', '.join(saved[:-1])} and {saved[-1]} in {out}")

    def last_words(self) -> str:
        """The figures of the summary that the folder holds."""
        is_whole = self._comm.rank == 0 and all((self._out / n).exists() for n in (SUMMARY, PART))
        text = self._comm.bcast((self._out / SUMMARY).read_text() if is_whole else None)
        if not text or (summary := json.loads(text)).get("thinnest") is None:
            raise FileNotFoundError(
                f"the run in {self._out} is finished, but its part is gone. To form it again, "
                "give --overwrite in place of --resume"
            )
        unit = f" {summary['unit']}" if summary["unit"] else ""
        share = summary["thinnest"] / summary["settings"]["thickness"]
        return (
            f"The part is thinnest at {_point(summary['thinnest_at'])}, with "
            f"{summary['thinnest']:.4g}{unit} or {share:.1%} of the sheet. It is thickest with "
            f"{summary['thickest']:.4g}{unit}, and {summary['formed']:.1%} of it is formed."
        )

    def _in_the_file(self, point: Array | list[float]) -> list[float]:
        return (point @ self._back + 0.0).tolist()

    def _functions(self, fields: dict[str, Array]) -> tuple[Mesh, list[fem.Function]]:
        forming, moves = self._forming, owned(self._forming.sheet.u).reshape(-1, 3)
        values = fields | {"origin": (forming.positions() - moves) @ self._back}
        return self._surface.mesh, self._surface.show(forming.positions() @ self._back, values)

    def _summary(self, result: Result, figures: Figures | None) -> dict[str, Any]:
        process, found = self._forming.process, dict.fromkeys(Figures._fields)
        if figures is not None:
            found = figures._asdict() | {"thinnest_at": self._in_the_file(figures.thinnest_at)}
        summary = summarize(result, settings_of(self._arguments, process))
        for contact in summary["contacts"]:
            contact["force"] = self._in_the_file(contact["force"])
        summary["reactions"] = [own and self._in_the_file(own) for own in summary["reactions"]]
        summary["integrals_u"] = self._in_the_file(summary["integrals_u"])
        return found | {"unit": unit_of(self._arguments) or None} | summary

    def _draw(self, name: str, whole: list[Array], figures: Figures) -> None:
        triangles, points, thickness = whole
        part = Shown(Triangles(points, triangles), thickness, unit_of(self._arguments))
        if name == PART_PICTURE:
            draw_part(part, self._out / name)
        else:
            mould = self._forming.process.mould.solid.surface
            draw_cut(part, mould, figures.thinnest_at, self._arguments.up, self._out / name)


def _point(coordinates: list[float]) -> str:
    digits = 3 - int(np.floor(np.log10(np.abs(coordinates).max() or 1.0)))
    return f"({', '.join(f'{round(c, digits) + 0.0:g}' for c in coordinates)})"
