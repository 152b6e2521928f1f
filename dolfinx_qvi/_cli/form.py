"""The command ``form``."""

import argparse
import time

from mpi4py import MPI

from dolfinx_qvi._cli.folder import CHECKPOINT, SERIES
from dolfinx_qvi._cli.form_checks import NO_PART, require_a_part, warn_of_doubts
from dolfinx_qvi._cli.form_outputs import Outputs, unit_of
from dolfinx_qvi._cli.form_setup import mesh_of, process_of, require_same_options, take_over
from dolfinx_qvi._cli.printing import Warnings, say
from dolfinx_qvi._errors import STOPS, ConvergenceError, Interrupted
from dolfinx_qvi._fem.spaces import global_size
from dolfinx_qvi._files.checkpoint import Checkpoint
from dolfinx_qvi._outer.monitor import LiveLine
from dolfinx_qvi._runtime.deadline import Deadline
from dolfinx_qvi._sheets.process import Forming, Process
from dolfinx_qvi._sheets.tool import turning

_RATIO = 2.0  # Of the pressures of two steps. The moves within them follow the path.


def form(comm: MPI.Comm, arguments: argparse.Namespace, warned: Warnings) -> int:
    """Run it, and return its exit status."""
    began, deadline = time.perf_counter(), Deadline(arguments.max_seconds)
    saved = arguments.out / CHECKPOINT
    resumes = arguments.resume and comm.bcast(saved.exists())
    if arguments.resume and not resumes:
        say(f"There is no checkpoint in {arguments.out} yet: starting from the beginning.")
    process, outline = process_of(comm, arguments)
    if resumes:
        require_same_options(comm, arguments, process)
    say(_introduction(arguments, process))
    try:
        with deadline.enforced():
            mesh, blank = mesh_of(comm, arguments, process, outline, resumes=resumes)
    except Interrupted as stop:
        say(f"dolfinx-qvi: {STOPS[stop.reason]} before the mesh was made.", error=True)
        return 1
    forming = Forming(process, mesh, arguments.degree)
    take_over(comm, arguments, blank, resumes=resumes)
    outputs, line = Outputs(arguments, forming, resumes=resumes), LiveLine(wanted=comm.rank == 0)
    warned.collect(comm)
    nodes = global_size(forming.first_touch.function_space)
    say(f"Forming a sheet of {nodes} nodes on {comm.size} rank{'s' * (comm.size > 1)}")
    checkpoint = Checkpoint(saved, resume=arguments.resume, overwrite=arguments.overwrite)
    try:
        with deadline.enforced():
            for result in forming.steps(_RATIO, line, checkpoint=checkpoint):
                line.begin()
                figures = outputs.add_step(result, comm.bcast(time.perf_counter() - began))
                if result.parameter == 1:  # Before the checkpoint says that all is done.
                    require_a_part(forming, outputs, result)
                    warn_of_doubts(forming, outputs, result, figures)
                    warned.collect(comm)
                    outputs.save_part(result, figures)
    except ConvergenceError as error:
        line.begin()
        say(f"dolfinx-qvi: {_explained(error, forming, outputs)}", error=True)
        outputs.save_failure(error.result)
        say(f"NOT formed ({error.result.reason}). Any steps are in {arguments.out / SERIES}.")
        return 1
    say(outputs.last_words())
    return 0


def _introduction(arguments: argparse.Namespace, process: Process) -> str:
    unit, back = f" {unit_of(arguments)}".rstrip(), turning(arguments.up)
    box, up, sign = process.mould.solid.box @ back + 0.0, arguments.up[-1], back[2].sum()
    spans = zip("xyz", box.min(axis=0), box.max(axis=0), strict=True)
    lines = [
        "The mould spans " + ", ".join(f"{c} from {a:.6g} to {b:.6g}{unit}" for c, a, b in spans),
        f"The sheet starts at {up} = {sign * process.start + 0.0:.6g}{unit}",
    ]
    if process.frame != process.start:
        lines[-1] += f", and its frame goes to {up} = {sign * process.frame + 0.0:.6g}{unit}"
    if process.plug is not None:
        lines[-1] += f". The plug pushes it in by {process.stroke:.6g}{unit}"
    return "\n".join(lines)


def _explained(error: ConvergenceError, forming: Forming, outputs: Outputs) -> str:
    """In terms of the process, and of the mould's own coordinates."""
    reason, (stage, positions) = error.result.reason, forming.last_seen
    if reason in STOPS:
        return f"{STOPS[reason].capitalize()} while {stage}. Go on with --resume."
    if reason == "burst":
        origin, is_folded = outputs.reader.burst(positions)
        if is_folded:
            return (
                f"The sheet webs while {stage}: it folds onto itself at the part that started at "
                f"{outputs.place(origin)}, and cannot be followed further. Give the mould more "
                "draft or rounder corners there, or lower the pressure."
            )
        return (
            f"The sheet bursts while {stage}, since no mould stops the part that started at "
            f"{outputs.place(origin)}. Close the opening there, or lower the pressure."
        )
    return str(error) if reason in NO_PART else f"The sheet cannot be formed while {stage}. {error}"
