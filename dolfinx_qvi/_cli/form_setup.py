"""From the arguments of ``form`` to a process and a mesh, with the errors of a user's data."""

import argparse
import json
import math
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_qvi._cli.folder import BLANK, SUMMARY, of_a_run
from dolfinx_qvi._cli.form_arguments import PLUG_FRICTION
from dolfinx_qvi._cli.model import refined
from dolfinx_qvi._cli.printing import say
from dolfinx_qvi._errors import require_count, require_number
from dolfinx_qvi._fem.spaces import bounding_box
from dolfinx_qvi._files.disk import drafts
from dolfinx_qvi._files.meshes import read_mesh
from dolfinx_qvi._inner.damping import LONGEST_STRIDE
from dolfinx_qvi._runtime.capacity import require_capacity
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.precision import FILE_ROUNDING
from dolfinx_qvi._sheets.blank import Blank
from dolfinx_qvi._sheets.grading import graded_blank
from dolfinx_qvi._sheets.outline import Outline
from dolfinx_qvi._sheets.process import Process
from dolfinx_qvi._sheets.tool import Tool, turning

# Of the mould's size: a sheet whose bending counts, and one that can only be in other units.
_THICK, _ABSURDLY_THICK, _ABSURDLY_THIN = 0.05, 1.0, 1e-7
# Likewise for the load. Real ones lie between 1 and 10,000. Pa for MPa gives a million.
_LEAST_LOAD, _MOST_LOAD = 1e-3, 1e5
_OF_THE_PART = (
    *("up", "scale", "thickness", "modulus", "mooney", "pressure", "friction", "plug_friction"),
    *("start", "frame", "stroke", "refine", "degree"),
)
_USUAL_STROKE = 0.8  # Of the way to the mould, as is common practice.
_FEWEST_CELLS, _SAMPLES = 4, 30  # Across the sheet. The second look for any shape below it.


def process_of(comm: MPI.Comm, arguments: argparse.Namespace) -> tuple[Process, Outline]:
    """That of the arguments, and the outline of its mould. Collective."""
    with collective(comm):
        _check_numbers(arguments)
        mould, plug = (
            path and Tool.read(path, arguments.scale or 1.0, arguments.up)
            for path in (arguments.mould, arguments.plug)
        )
        outline, sign = Outline.of(mould), turning(arguments.up)[2].sum()
        start = mould.top if arguments.start is None else sign * arguments.start
        frame = start if arguments.start is not None or arguments.mesh else outline.height
        frame = frame if arguments.frame is None else sign * arguments.frame
        rounding = FILE_ROUNDING * np.abs(mould.solid.box).max()
        process = Process(
            mould=mould,
            thickness=arguments.thickness,
            modulus=arguments.modulus,
            mooney=arguments.mooney,
            friction=arguments.friction,
            start=float(start),
            frame=float(start if abs(frame - start) <= rounding else frame),
            pressure=arguments.pressure,
            plug=plug,
            plug_friction=_or(arguments.plug_friction, min(arguments.friction, PLUG_FRICTION)),
            stroke=0.0 if plug is None else _stroke(mould, plug, start, arguments.stroke),
            stride=arguments.stride,
        )
        _check_sizes(process)
        if plug and process.plug_friction == math.inf and plug.has_a_sharp_tip():
            warnings.warn(
                "the plug has a sharp edge, on which single nodes will catch and leave false thin "
                "spots. Round it, or give --plug-friction a coefficient",
                stacklevel=2,
            )
        if not arguments.mesh:
            _check_room(process, outline)
    return process, outline


def settings_of(arguments: argparse.Namespace, process: Process) -> dict[str, Any]:
    """The arguments, with what has been chosen for those that were left out."""
    sign = float(turning(arguments.up)[2].sum())
    chosen = {"start": sign * process.start, "frame": sign * process.frame}
    return vars(arguments) | chosen | ({"stroke": process.stroke} if process.plug else {})


def require_same_options(comm: MPI.Comm, arguments: argparse.Namespace, process: Process) -> None:
    """Name any that differs from the summary of the run to resume. The checkpoint could not."""
    with collective(comm), suppress(OSError, KeyError, json.JSONDecodeError):
        saved = json.loads((arguments.out / SUMMARY).read_text())["settings"]
        own = settings_of(arguments, process)
        for name in _OF_THE_PART:
            if saved[name] != (None if own[name] == math.inf else own[name]):
                raise ValueError(
                    f"the run in {arguments.out} has another --{name.replace('_', '-')}. Resume it "
                    "with its own options, or give --overwrite in place of --resume"
                )


def mesh_of(
    comm: MPI.Comm,
    arguments: argparse.Namespace,
    process: Process,
    outline: Outline,
    *,
    resumes: bool,
) -> tuple[Mesh, Blank | None]:
    """The sheet's, and on the first rank any blank that the folder is to keep. Collective."""
    path, size, blank = arguments.mesh or arguments.out / BLANK, arguments.size, None
    is_kept = resumes and comm.bcast((arguments.out / BLANK).exists())
    with TemporaryDirectory() as folder:
        if not (arguments.mesh or (is_kept and size is None)):
            _check_size(comm, outline, size)
            path = Path(comm.bcast(folder), BLANK)
            with collective(comm):
                if comm.rank == 0:
                    blank = (
                        Blank.within(outline, size) if size else graded_blank(process, outline, say)
                    )
                    blank.write(path)
        mesh = refined(read_mesh(path, comm), arguments.refine).mesh
    if mesh.geometry.dim != 2:
        spans = zip("xyz", *bounding_box(mesh), strict=True)
        raise ValueError(
            f"the mesh in {path} must lie flat in x and y, but spans "
            + ", ".join(f"{axis} from {a:.6g} to {b:.6g}" for axis, a, b in spans)
        )
    return mesh, None if is_kept else blank


def take_over(
    comm: MPI.Comm, arguments: argparse.Namespace, blank: Blank | None, *, resumes: bool
) -> None:
    """Keep the blank. Unless the run resumes, no file of an earlier one outlives that."""
    with drafts(comm, arguments.out / BLANK, [] if resumes else of_a_run(arguments)) as folder:
        if blank is not None:
            blank.write(folder / BLANK)


def _check_size(comm: MPI.Comm, outline: Outline, size: float | None) -> None:
    if size is None:
        return
    if size > outline.area**0.5 / _FEWEST_CELLS:
        raise ValueError(f"--size {size:g} leaves fewer than {_FEWEST_CELLS} cells across")
    require_capacity(comm, int(min(3 * outline.area / size / size, 1e300)), 2)


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def _check_numbers(arguments: argparse.Namespace) -> None:
    for name in ("thickness", "modulus", "pressure", "stride", "scale", "size", "stroke"):
        if (value := getattr(arguments, name)) is not None:
            require_number(f"--{name}", value, positive=True)
    require_number("--mooney", arguments.mooney)
    require_count("--refine", arguments.refine)
    for name in ("friction", "plug_friction"):
        if not _or(value := getattr(arguments, name), 0.0) >= 0:
            raise ValueError(f"--{name.replace('_', '-')} must not be negative or NaN: {value}")
    for name in ("start", "frame"):
        if not math.isfinite(_or(value := getattr(arguments, name), 0.0)):
            raise ValueError(f"--{name} must be finite, not {value}")
    if arguments.stride > LONGEST_STRIDE:
        raise ValueError(f"--stride must be at most {LONGEST_STRIDE}, not {arguments.stride:g}")


def _check_sizes(process: Process) -> None:
    share, load = process.thickness / process.mould.size, process.load
    beside = f"{process.thickness:g}, and the mould is {process.mould.size:.6g} wide"
    if not _ABSURDLY_THIN < share < _ABSURDLY_THICK:
        raise ValueError(f"--thickness is {beside}. Give it in the mould's units, or use --scale")
    if not _LEAST_LOAD < load < _MOST_LOAD:
        fault = "could not move the sheet" if load < 1 else "is absurdly high"
        raise ValueError(
            f"--pressure {process.pressure:g} {fault}: pressure × width / (modulus × thickness) is "
            f"{load:.3g}, where forming takes about 1 to 10,000. Give --pressure and --modulus in "
            "the same unit, and --thickness in that of the mould"
        )
    if share > _THICK:
        warnings.warn(
            f"--thickness is {beside}. The model leaves out how so thick a sheet resists bending",
            stacklevel=2,
        )


def _check_room(process: Process, outline: Outline) -> None:
    """Raise if the mould is flat all over, as when it lies upside down."""
    mould = process.mould
    centres = mould.solid.surface.points[mould.solid.surface.corners].mean(axis=1)
    samples = np.vstack(
        [Blank.within(outline, outline.area**0.5 / _SAMPLES).corners.mean(axis=1), centres[:, :2]]
    )
    heights = mould.heights(samples[outline.inset().contains(samples)])
    if np.isfinite(heights).all() and np.ptp(heights) <= FILE_ROUNDING * mould.size:
        raise ValueError(
            "the sheet cannot reach any shape of the mould: from above it sees only a flat face. "
            "Name the axis that points out of the cavity by --up"
        )


def _stroke(mould: Tool, plug: Tool, start: float, given: float | None) -> float:
    """A plug that is drawn below the sheet ends there. Any other goes most of the way."""
    ours, theirs = plug.solid.surface.points, mould.solid.surface.points
    gaps = ours[:, 2] - mould.heights(ours), plug.heights(theirs, from_above=False) - theirs[:, 2]
    room = start - plug.bottom + np.nanmin(np.concatenate(gaps), initial=np.inf)
    rounding, drawn = FILE_ROUNDING * mould.size, start - plug.bottom
    (low, high), (other_low, other_high) = plug.solid.box[:, :2], mould.solid.box[:, :2]
    if (low > other_high).any() or (high < other_low).any():
        raise ValueError("the plug lies beside the mould. Draw both in the same coordinates")
    if room == np.inf and given is None:
        raise ValueError("the plug lies over an opening of the mould: check it, or give --stroke")
    if room <= rounding:
        raise ValueError("the plug does not fit into the mould. Draw both in the same coordinates")
    stroke = given or (drawn if drawn > rounding else _USUAL_STROKE * room)
    if stroke > room - rounding:
        raise ValueError(
            f"the plug would hit the mould after {room:.6g} of its stroke of {stroke:.6g}, and "
            "leave no room for the sheet. Give a shorter --stroke"
        )
    return float(stroke)
