"""The command ``dolfinx-qvi``."""

import argparse
import math
import signal
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

from dolfinx_qvi import plot
from dolfinx_qvi._cli.arguments import parse
from dolfinx_qvi._cli.folder import CHECKPOINT, FIELDS, PICTURE, SUMMARY, check_folder, save_results
from dolfinx_qvi._cli.model import Model, unit_mesh
from dolfinx_qvi._cli.summary import summarize
from dolfinx_qvi._errors import ConvergenceError, require_count
from dolfinx_qvi._files.checkpoint import Checkpoint
from dolfinx_qvi._files.meshes import read_mesh
from dolfinx_qvi._fixed_point.verdict import Stopping
from dolfinx_qvi._problems.models import Thermoforming
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective, heed_signals
from dolfinx_qvi._solver.result import Result
from dolfinx_qvi._studies.nested import solve_nested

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
            check_folder(arguments)
            if arguments.resume and not (out / CHECKPOINT).exists():
                _say(f"There is no checkpoint in {out} yet: starting from the beginning.")
    degree = {"degree": arguments.degree} if arguments.degree else {}
    model = Model(comm, arguments.case, dict(arguments.set) | degree)
    if arguments.mesh:
        tagged, refinements = read_mesh(arguments.mesh, comm), arguments.refine
    else:
        cell, nested = arguments.cell or model.cell, not arguments.no_nested
        tagged, refinements = unit_mesh(comm, cell, arguments.n, arguments.refine, nested=nested)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    if arguments.checkpoint or arguments.resume:
        options["checkpoint"] = Checkpoint(
            out / CHECKPOINT, resume=arguments.resume, overwrite=arguments.overwrite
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


def _save(
    comm: MPI.Comm, arguments: argparse.Namespace, result: Result, names: dict[str, str]
) -> None:
    out, settings = arguments.out, vars(arguments) | {"set": dict(arguments.set)}
    stopped_at_once = result.reason == "interrupted" and math.isinf(result.residual_norm)
    if stopped_at_once and comm.bcast((out / SUMMARY).exists()):
        _say(f"Nothing was computed, so the results in {out} stay as they are.")
        return
    summary = summarize(result, settings)
    integrals = ", ".join(f"{value:.9g}" for value in summary["integrals_u"])
    save_results(comm, arguments, result, summary, names)
    _say(
        f"{'Converged' if result.converged else 'NOT converged'} ({result.reason}): "
        f"{summary['dofs']} nodes, {summary['active_nodes']} in contact, "
        f"integral of u {integrals}\nSaved {out / FIELDS} and {out / SUMMARY}"
    )
    if arguments.plot and not heed_signals(comm):
        try:
            plot.surfaces(result, out / PICTURE, names=names)
            _say(f"Saved {out / PICTURE}")
        except plot.PlotError as error:
            _say(f"dolfinx-qvi: no picture: {error}", error=True)
