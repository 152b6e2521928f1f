"""The command ``dolfinx-qvi``."""

import argparse
import math
import signal
import traceback
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from dolfinx_qvi import plot
from dolfinx_qvi._cli.arguments import parse
from dolfinx_qvi._cli.evolving import Evolving
from dolfinx_qvi._cli.folder import (
    CHECKPOINT,
    FIELDS,
    LEVELS_PICTURE,
    MESH_PICTURE,
    PICTURE,
    SERIES,
    STEPS_PICTURE,
    SUMMARY,
    TABLE,
    own_folder,
    save_results,
)
from dolfinx_qvi._cli.form import form
from dolfinx_qvi._cli.model import (
    ADAPTIVE_N,
    CELLS,
    MOULD_OPTIONS,
    Model,
    refined,
    spread_under,
    unit_mesh,
)
from dolfinx_qvi._cli.printing import Warnings, say
from dolfinx_qvi._cli.summary import summarize
from dolfinx_qvi._errors import STOPS, BuildError, ConvergenceError, require_count
from dolfinx_qvi._files.checkpoint import Checkpoint
from dolfinx_qvi._files.meshes import TaggedMesh, read_mesh
from dolfinx_qvi._files.mould import IN_MILLIMETRES, Mould, read_mould
from dolfinx_qvi._outer.verdict import Stopping
from dolfinx_qvi._problems.models import Thermoforming
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective, heed_signals
from dolfinx_qvi._runtime.launcher import separate_copies
from dolfinx_qvi._studies.adaptivity.loop import solve_adaptive
from dolfinx_qvi._studies.nested import solve_nested
from dolfinx_qvi.plot._runs import against
from dolfinx_qvi.plot._support import on_first_rank

_OPTIONS = "method", "obstacle_solver", "linear_solver", "rtol", "atol", "max_it", "max_seconds"
_THERMOFORMING = {"u": "membrane", "upper": "mould", "state": "temperature"}


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments, comm = parse(argv), MPI.COMM_WORLD
    if copies := separate_copies():
        say(f"dolfinx-qvi: error: {copies}", error=True)
        return 2
    try:
        # An error that only some ranks see ends the job, instead of leaving the others waiting.
        saves = arguments.checkpoint or arguments.resume
        with signals.held(), signals.stoppable() if saves else nullcontext(), collective(comm):
            try:
                with Warnings() as warned, own_folder(comm, arguments):
                    return (form if arguments.command == "form" else _solve)(
                        comm, arguments, warned
                    )
            finally:
                signals.report_stop()  # The job ends anyway.
    except KeyboardInterrupt as interrupt:
        if comm.size > 1 and signals.may_be_alone(interrupt):
            raise
        say("dolfinx-qvi: interrupted", error=True)
        return 128 + signal.SIGINT
    except (ValueError, TypeError, OSError, BuildError) as error:
        say(f"dolfinx-qvi: error: {error}", error=True)
    except Exception:
        say(traceback.format_exc(), error=True)
    comm.Barrier()
    return 2


def _solve(comm: MPI.Comm, arguments: argparse.Namespace, warned: Warnings) -> int:
    out: Path = arguments.out
    require_count("--refine", arguments.refine)
    Stopping(arguments.rtol, arguments.atol, arguments.max_it or 0)
    if arguments.resume and not (out / CHECKPOINT).exists():
        say(f"There is no checkpoint in {out} yet: starting from the beginning.")
    degree = {"degree": arguments.degree} if arguments.degree else {}
    mould = _mould(comm, arguments)
    given = dict(arguments.set) | degree | ({"mould": mould} if mould else {})
    model = Model(comm, arguments.case, given)
    arguments.set = [(name, model.parameters[name]) for name, _ in arguments.set]
    has_goal = arguments.tolerance is not None or arguments.max_dofs is not None
    adaptive = has_goal and not arguments.evolve
    tagged, refinements = _first_mesh(comm, arguments, model, mould, adaptive=adaptive)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    if arguments.checkpoint or arguments.resume:
        options["checkpoint"] = Checkpoint(
            out / CHECKPOINT, resume=arguments.resume, overwrite=arguments.overwrite
        )
    if arguments.evolve:
        return _evolve(arguments, model, tagged, options, warned)
    options |= model.take_tags(tagged)

    levels = f", from {refinements} coarser meshes" if refinements else ", adaptively" * adaptive
    headline = f"Solving {arguments.case} on {comm.size} rank{'s' * (comm.size > 1)}{levels}"
    make = _announced(model, headline, warned)
    try:
        if adaptive:
            goal = {"tolerance": arguments.tolerance, "max_dofs": arguments.max_dofs}
            result = solve_adaptive(make, tagged.mesh, monitor=True, **goal, **options)
        else:
            result = solve_nested(make, tagged.mesh, refinements, monitor=True, **options)
    except ConvergenceError as error:
        result = error.result
        say(f"dolfinx-qvi: {error}", error=True)
    warned.collect(comm)
    _save(comm, arguments, result, _names(model), tagged.tag_names)
    return 0 if result.converged else 1


def _evolve(
    arguments: argparse.Namespace,
    model: Model,
    tagged: TaggedMesh,
    options: dict[str, Any],
    warned: Warnings,
) -> int:
    run, comm = Evolving(arguments, model, tagged, options), tagged.mesh.comm
    warned.collect(comm)
    ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
    say(f"Solving {arguments.case} on {ranks}, for {run.name} from {run.start:g} to {run.end:g}")

    def finish(result: Result) -> None:
        warned.collect(comm)
        rows = run.table.rows
        _save(comm, arguments, result, _names(model), tagged.tag_names, rows)
        if rows:
            say(f"Saved {len(rows)} steps in {arguments.out / SERIES} and {arguments.out / TABLE}")

    result = None
    try:
        for result in run.results(_names(model)):
            if result.parameter == run.end:  # Before the checkpoint says that all is done.
                finish(result)
    except ConvergenceError as error:
        say(f"dolfinx-qvi: {error}", error=True)
        finish(error.result)
        return 1
    if result is None:
        say(f"The run has ended already, so the results in {arguments.out} stay as they are.")
    return 0


def _names(model: Model) -> dict[str, str]:
    return _THERMOFORMING if isinstance(model.problem, Thermoforming) else {}


def _announced(model: Model, headline: str, warned: Warnings) -> Callable[..., Problem]:
    """The same model. The warnings of its first problem come before the headline of the solve."""

    def make_problem(mesh: dolfinx.mesh.Mesh, **tags: Any) -> Problem:
        is_first = model.problem is None
        with collective(mesh.comm):
            problem = model(mesh, **tags)
        warned.collect(mesh.comm)
        if is_first:
            say(headline)
        return problem

    return make_problem


def _mould(comm: MPI.Comm, arguments: argparse.Namespace) -> Mould | None:
    if not arguments.mould:
        return None
    options = {n: value for n in MOULD_OPTIONS if (value := getattr(arguments, n)) is not None}
    with collective(comm):
        mould = read_mould(arguments.mould, **options)
    spans = zip("xyz", *mould.extent, strict=True)
    unit = " mm" * (arguments.mould.suffix.lower() in IN_MILLIMETRES and not arguments.scale)
    say("The mould spans " + ", ".join(f"{c} from {a:.6g} to {b:.6g}{unit}" for c, a, b in spans))
    return mould


def _first_mesh(
    comm: MPI.Comm,
    arguments: argparse.Namespace,
    model: Model,
    mould: Mould | None,
    *,
    adaptive: bool,
) -> tuple[TaggedMesh, int]:
    """The mesh to start from, and how often nested iteration has to refine it."""
    if arguments.mesh:
        tagged = read_mesh(arguments.mesh, comm, facets=arguments.facets)
        refinements = arguments.refine
    else:
        cell, n = arguments.cell or model.cell, arguments.n
        if adaptive:
            cell = "triangle" if cell == "quadrilateral" and not arguments.cell else cell
            n = ADAPTIVE_N[CELLS[cell]] if n is None else n
        nested = not (arguments.no_nested or adaptive or arguments.evolve)
        tagged, refinements = unit_mesh(comm, cell, n, arguments.refine, nested=nested)
        if mould:
            spread_under(tagged.mesh, mould)
    return (
        (refined(tagged, refinements), 0) if adaptive or arguments.evolve else (tagged, refinements)
    )


def _save(
    comm: MPI.Comm,
    arguments: argparse.Namespace,
    result: Result,
    names: dict[str, str],
    tag_names: dict[str, int],
    steps: Sequence[dict[str, Any]] = (),
) -> None:
    out, settings = arguments.out, vars(arguments) | {"set": dict(arguments.set)}
    stopped_at_once = result.reason in STOPS and math.isinf(result.residual_norm)
    if stopped_at_once and comm.bcast((out / SUMMARY).exists()):
        say(f"Nothing was computed, so the results in {out} stay as they are.")
        return
    summary = summarize(result, settings)
    integrals = ", ".join(f"{value:.9g}" for value in summary["integrals_u"])
    error = result.discretization_error
    accuracy = "" if error is None else f", estimated H1 error {error:.3e}"
    save_results(comm, arguments, result, summary, names, tag_names)
    say(
        f"{'Converged' if result.converged else 'NOT converged'} ({result.reason}): "
        f"{summary['dofs']} nodes, {summary['active_nodes']} in contact, "
        f"integral of u {integrals}{accuracy}\nSaved {out / FIELDS} and {out / SUMMARY}"
    )
    if arguments.plot and not heed_signals(comm):
        try:
            if steps:
                _plot_steps(comm, steps, out / STEPS_PICTURE)
            if result.levels:
                plot.mesh(result, out / MESH_PICTURE)
                plot.convergence(result, out / LEVELS_PICTURE)
                say(f"Saved {out / MESH_PICTURE} and {out / LEVELS_PICTURE}")
            plot.surfaces(result, out / PICTURE, names=names)
            say(f"Saved {out / PICTURE}")
        except plot.PlotError as error:
            say(f"dolfinx-qvi: no picture: {error}", error=True)


def _plot_steps(comm: MPI.Comm, steps: Sequence[dict[str, Any]], path: Path) -> None:
    """The forces of any contacts, or else the integrals of u."""
    name, *columns = steps[-1]
    shown = [c for c in columns if "_force" in c] or [c for c in columns if "integral_u" in c]
    x, *curves = ([float(row[column]) for row in steps] for column in (name, *shown))
    on_first_rank(comm, lambda: against(name, x, dict(zip(shown, curves, strict=True)), path))
    say(f"Saved {path}")
