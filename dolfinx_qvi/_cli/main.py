"""The command ``dolfinx-qvi``."""

import argparse
import os
import signal
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

from dolfinx_qvi import plot
from dolfinx_qvi._cli.arguments import parse
from dolfinx_qvi._cli.model import Model, unit_mesh
from dolfinx_qvi._cli.summary import summarize, write_summary
from dolfinx_qvi._errors import ConvergenceError, require_count
from dolfinx_qvi._files.checkpoint import Checkpoint, save_solution
from dolfinx_qvi._files.fields import write_fields
from dolfinx_qvi._files.meshes import read_mesh
from dolfinx_qvi._fixed_point.verdict import Stopping
from dolfinx_qvi._problems.models import Thermoforming
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective, heed_signals
from dolfinx_qvi._solver.result import Result
from dolfinx_qvi._studies.nested import solve_nested

_CHECKPOINT, _SUMMARY, _FIELDS = "checkpoint.qvi", "summary.json", "fields.xdmf"
_SOLUTION, _PICTURE = "solution.qvi", "solution.png"
_OUTPUTS = _SUMMARY, _FIELDS, "fields.h5", _SOLUTION, _PICTURE, _CHECKPOINT
_OPTIONS = "method", "obstacle_solver", "linear_solver", "rtol", "atol", "max_it"
_THERMOFORMING = {"u": "membrane", "upper": "mould", "state": "temperature"}


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments, comm = parse(argv), MPI.COMM_WORLD
    try:
        # An error that only some ranks see ends the job, instead of leaving the others waiting.
        saves = arguments.checkpoint or arguments.resume
        with signals.held(), signals.stoppable() if saves else nullcontext(), collective(comm):
            try:
                return _solve(comm, arguments)
            finally:
                signals.report_stop()  # The job ends anyway.
    except KeyboardInterrupt as interrupt:
        if comm.size > 1 and signals.may_be_alone(interrupt):
            raise
        _say("dolfinx-qvi: interrupted", error=True)
        return 128 + signal.SIGINT
    except (ValueError, TypeError, OSError) as error:
        _say(f"dolfinx-qvi: error: {error}", error=True)
    except Exception:
        _say(traceback.format_exc(), error=True)
    comm.Barrier()
    return 2


def _say(text: str, *, error: bool = False) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, file=sys.stderr if error else sys.stdout, flush=True)


def _solve(comm: MPI.Comm, arguments: argparse.Namespace) -> int:
    out: Path = arguments.out
    require_count("--refine", arguments.refine)
    Stopping(arguments.rtol, arguments.atol, arguments.max_it or 0)
    with collective(comm):
        if comm.rank == 0:
            _check_folder(out, arguments)
    model = Model(comm, arguments.case, dict(arguments.set))
    if arguments.mesh:
        tagged, refinements = read_mesh(arguments.mesh, comm), arguments.refine
    else:
        cell, nested = arguments.cell or model.cell, not arguments.no_nested
        tagged, refinements = unit_mesh(comm, cell, arguments.n, arguments.refine, nested=nested)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    if arguments.checkpoint or arguments.resume:
        options["checkpoint"] = Checkpoint(
            out / _CHECKPOINT, resume=arguments.resume, overwrite=arguments.overwrite
        )
    options |= model.take_tags(tagged)

    levels = f", from {refinements} coarser meshes" if refinements else ""
    _say(f"Solving {arguments.case} on {comm.size} rank{'s' * (comm.size > 1)}{levels}")
    try:
        result = solve_nested(model, tagged.mesh, refinements, monitor=True, **options)
    except ConvergenceError as error:
        result = error.result
        _say(f"dolfinx-qvi: {error}", error=True)
    _save(
        comm, arguments, result, _THERMOFORMING if isinstance(model.problem, Thermoforming) else {}
    )
    return 0 if result.converged else 1


def _check_folder(out: Path, arguments: argparse.Namespace) -> None:
    nearest = next(folder for folder in (out, *out.resolve().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OSError(f"cannot write to {out}: {nearest} is not a writable folder")
    resumable = (out / _CHECKPOINT).exists()
    earlier = [name for name in _OUTPUTS if (out / name).exists()]
    if earlier and not arguments.overwrite and not (arguments.resume and resumable):
        raise FileExistsError(
            f"{out} holds earlier results ({', '.join(earlier)}). Choose another --out, or pass "
            f"--overwrite{' or --resume' if resumable else ''}."
        )
    if arguments.resume and not resumable:
        _say(f"There is no checkpoint in {out} yet: starting from the beginning.")


def _save(
    comm: MPI.Comm, arguments: argparse.Namespace, result: Result, names: dict[str, str]
) -> None:
    out, settings = arguments.out, vars(arguments) | {"set": dict(arguments.set)}
    summary = summarize(result, settings)
    with collective(comm):
        if comm.rank == 0:
            # Neither may outlive the fields that it describes.
            for name in (_SUMMARY, _PICTURE):
                (out / name).unlink(missing_ok=True)
    save_solution(out / _SOLUTION, result, overwrite=True)
    write_fields(out / _FIELDS, result, names=names, overwrite=True)
    write_summary(comm, out / _SUMMARY, summary)
    _say(
        f"{'Converged' if result.converged else 'NOT converged'} ({result.reason}): "
        f"{summary['dofs']} nodes, {summary['active_nodes']} in contact, "
        f"integral of u {summary['integral_u']:.9g}\nSaved {out / _FIELDS} and {out / _SUMMARY}"
    )
    if arguments.plot and not heed_signals(comm):
        try:
            plot.surfaces(result, out / _PICTURE, names=names)
            _say(f"Saved {out / _PICTURE}")
        except plot.PlotError as error:
            _say(f"dolfinx-qvi: no picture: {error}", error=True)
