"""The folder of results, in which nothing older ever replaces something newer."""

import argparse
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_qvi._cli.summary import write_summary
from dolfinx_qvi._files.checkpoint import write_solution
from dolfinx_qvi._files.claims import claimed
from dolfinx_qvi._files.disk import drafts
from dolfinx_qvi._files.fields import write_fields
from dolfinx_qvi._files.series import files_of_steps
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._runtime.failures import collective

CHECKPOINT, SUMMARY, FIELDS = "checkpoint.qvi", "summary.json", "fields.xdmf"
SOLUTION, SERIES, TABLE, STEPS_PICTURE = "solution.qvi", "series.xdmf", "steps.csv", "steps.png"
PICTURE, MESH_PICTURE, LEVELS_PICTURE = "solution.png", "solution-mesh.png", "solution-error.png"
_RUN = "run"  # What a run claims. No file has this name.
_PICTURES = PICTURE, MESH_PICTURE, LEVELS_PICTURE, STEPS_PICTURE
_FINAL = SUMMARY, FIELDS, "fields.h5", SOLUTION, *_PICTURES
PART, PART_PICTURE, CUT_PICTURE, BLANK = "part.stl", "part.png", "cut.png", "blank.vtu"


def _final(arguments: argparse.Namespace) -> list[str]:
    """The files of a run's end. ``solve`` leaves any part alone, which may be its mould."""
    return [*_FINAL, *(PART, PART_PICTURE, CUT_PICTURE) * (arguments.command == "form")]


@contextmanager
def own_folder(comm: MPI.Comm, arguments: argparse.Namespace) -> Iterator[None]:
    """Raise unless the run may write to its folder, and keep other runs out of it. Collective."""
    out: Path = arguments.out
    with ExitStack() as stack:
        try:
            stack.enter_context(claimed(comm, out / _RUN, wait=False))
        except BlockingIOError:
            raise OSError(
                f"another job is writing to {out}. Wait until it ends, or choose another --out. If "
                "the two were meant to be ranks of one job, MPI has not joined them: check that "
                "mpiexec or srun suits the MPI of mpi4py."
            ) from None
        with collective(comm):
            if comm.rank == 0:
                _check_folder(arguments)
        yield


def _check_folder(arguments: argparse.Namespace) -> None:
    out: Path = arguments.out
    nearest = next(folder for folder in (out, *out.resolve().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OSError(f"cannot write to {out}: {nearest} is not a writable folder")
    resumable = (out / CHECKPOINT).exists()
    outputs = [*_final(arguments), SERIES, TABLE, CHECKPOINT]
    if arguments.command == "form" and not arguments.mesh:
        outputs.append(BLANK)
    earlier = [name for name in outputs if (out / name).exists()]
    for tool in filter(None, [arguments.mould, getattr(arguments, "plug", None)]):
        if any(tool.resolve() == (out / name).resolve() for name in earlier):
            raise FileExistsError(f"the results would replace {tool}. Choose another --out.")
    if earlier and not arguments.overwrite and not (arguments.resume and resumable):
        raise FileExistsError(
            f"{out} holds earlier results ({', '.join(earlier)}). Choose another --out, or pass "
            f"--overwrite{' or --resume' if resumable else ''}."
        )
    if arguments.resume and resumable and not arguments.overwrite and _has_newer_results(out):
        raise FileExistsError(
            f"{out} holds results of a later run than its checkpoint. Choose another --out, or "
            "add --overwrite to replace them."
        )


def _has_newer_results(out: Path) -> bool:
    """Whether a run without a checkpoint has ended here since the checkpoint was written."""
    with suppress(OSError, ValueError, KeyError):
        settings = json.loads((out / SUMMARY).read_text())["settings"]
        later = (out / SUMMARY).stat().st_mtime_ns >= (out / CHECKPOINT).stat().st_mtime_ns
        return later and not (settings["checkpoint"] or settings["resume"])
    return False


def outdated_by_a_step(arguments: argparse.Namespace) -> list[Path]:
    """The files of an earlier end, which no longer belong to the series beside them."""
    return [arguments.out / name for name in (*_final(arguments), *_unkept_checkpoint(arguments))]


def of_a_run(arguments: argparse.Namespace) -> list[Path]:
    """All the files that a run in steps may have left, its checkpoint first."""
    names = CHECKPOINT, *_final(arguments), *_of_steps(arguments.out)
    return [arguments.out / name for name in names]


def _of_steps(out: Path) -> list[str]:
    return [SERIES, TABLE, *(file.name for file in files_of_steps(out / SERIES).values())]


def _unkept_checkpoint(arguments: argparse.Namespace) -> list[str]:
    return [CHECKPOINT] * (not (arguments.checkpoint or arguments.resume))


def save_results(
    comm: MPI.Comm,
    arguments: argparse.Namespace,
    result: Result,
    summary: dict[str, Any],
    names: dict[str, str],
    tag_names: dict[str, int],
) -> None:
    """Replace the earlier results, once all the new ones are on the disk. Collective."""
    out: Path = arguments.out
    # None of these may outlive the fields that it belongs to.
    outdated = [*_unkept_checkpoint(arguments), SUMMARY, *_PICTURES]
    if not arguments.evolve:
        outdated += _of_steps(out)
    with drafts(comm, out / SUMMARY, [out / name for name in outdated]) as folder:
        write_solution(folder / SOLUTION, result, tag_names)
        write_fields(folder / FIELDS, result, names=names)
        write_summary(comm, folder / SUMMARY, summary)
