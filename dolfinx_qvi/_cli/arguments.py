"""The command line's grammar."""

import argparse
import csv
import math
import sys
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from dolfinx_qvi._cli.form_arguments import add_form, complete_form
from dolfinx_qvi._cli.model import CASES, CELLS, MOULD_OPTIONS
from dolfinx_qvi._cli.settings import setting
from dolfinx_qvi._files.mould import AXES, READERS, SIGNS
from dolfinx_qvi._inner.strategy import LINEAR_SOLVERS
from dolfinx_qvi._inner.tactics import BACKENDS
from dolfinx_qvi._outer.names import METHODS
from dolfinx_qvi._version import __version__


class _Parser(argparse.ArgumentParser):
    """Speaks on rank 0 only."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super()._print_message(message, file)

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        self._print_message(message or "")
        MPI.COMM_WORLD.Barrier()
        raise SystemExit(status)


def _with_axis_joined(words: list[str]) -> list[str]:
    """``--up -y`` as ``--up=-y``, since argparse would take the axis for an option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--up"] and word in AXES:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _columns(text: str) -> list[str] | list[int]:
    """A name that holds a comma may stand in quotes."""
    names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]
    return [*map(int, names)] if all(map(str.isdecimal, names)) else names


def _goal(text: str) -> tuple[str, float]:
    name, end = setting(text)
    if isinstance(end, bool) or not isinstance(end, int | float) or not math.isfinite(end):
        raise argparse.ArgumentTypeError(f"expected NAME=END with a finite number, not {text!r}")
    return name, float(end)


def parse(argv: list[str] | None) -> argparse.Namespace:
    """The arguments. Exits with status 2 if they are bad."""
    parser = _Parser(prog="dolfinx-qvi", description="Solve quasi-variational inequalities.")
    parser.add_argument("--version", action="version", version=f"dolfinx-qvi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve, form = _add_solve(commands), add_form(commands)
    arguments = parser.parse_args(_with_axis_joined(sys.argv[1:] if argv is None else argv))
    if arguments.command == "form":
        complete_form(form, arguments)
    else:
        _complete_solve(solve, arguments)
    return arguments


def _add_solve(commands: Any) -> argparse.ArgumentParser:
    solve = commands.add_parser(
        "solve",
        help="solve a built-in case or your own model",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input. "
        "PETSc options go in the variable PETSC_OPTIONS.",
        allow_abbrev=False,
    )
    add = solve.add_argument
    add(
        "case",
        metavar="CASE",
        help=f"{', '.join(CASES)}, a mould's file, or a .py file that defines make_problem",
    )
    source = solve.add_mutually_exclusive_group().add_argument
    source(
        "--n",
        type=int,
        help="cells along each side (default: 128; 2000 in 1D, 32 in 3D; "
        "to refine adaptively 8, and 4 in 3D)",
    )
    source("--mesh", type=Path, metavar="FILE", help="a mesh from Gmsh, XDMF, Abaqus, VTK or Medit")
    add("--facets", type=Path, metavar="FILE", help="a second file, with the facet tags of --mesh")
    add(
        "--mould",
        type=Path,
        metavar="FILE",
        help="an STL, OBJ, PLY, 3MF, STEP or IGES file or a table of x, y, z, "
        "for thermoforming or your own model",
    )
    add("--surface", choices=SIGNS, help="which one of --mould counts (default: top)")
    add("--up", choices=AXES, help="the axis of --mould that points up (default: z)")
    add(
        "--columns",
        type=_columns,
        metavar="X,Y,Z",
        help="those of a table for --mould, as names from its header or positions from 0",
    )
    add("--scale", type=float, help="a factor for the coordinates of --mould")
    add("--outside", type=float, metavar="Z", help="the height of --mould beyond its outline")
    add(
        "--cell",
        choices=CELLS,
        help="for --n (default: interval in 1D, and otherwise "
        "quadrilateral, or triangle to refine adaptively)",
    )
    add("--degree", type=int, choices=(1, 2), help="of the elements (default: the model's own)")
    add("--refine", type=int, default=0, metavar="K", help="halve the edges K times")
    add(
        "--tolerance",
        type=float,
        help="refine until the estimated H1 error of u is at most this; "
        "with --evolve, the relative error of a step",
    )
    add("--max-dofs", type=int, metavar="N", help="refine adaptively, up to N unknowns of u")
    add("--no-nested", action="store_true", help="do not start --n from coarser meshes")
    add(
        "--set",
        type=setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter of the model: a number, true, false, a list such as [1,2], or text",
    )
    add(
        "--evolve",
        type=_goal,
        metavar="NAME=END",
        help="move a parameter of the model in steps, from its --set or its default to END",
    )
    add("--step", type=float, help="the first step of --evolve (default: a tenth of the way)")
    add("--method", choices=METHODS, default="auto")
    add("--obstacle-solver", choices=BACKENDS, default="auto")
    add("--linear-solver", choices=LINEAR_SOLVERS, default="auto")
    add("--rtol", type=float, default=1e-10, help="relative tolerance (default: 1e-10)")
    add("--atol", type=float, default=0.0, help="absolute tolerance (default: 0)")
    add("--max-it", type=int, metavar="N", help="most outer steps (default: 100, or 500 for auto)")
    add("--max-seconds", type=float, metavar="S", help="give up after so long")
    add("--out", type=Path, metavar="DIR", help="folder for the results (default: results/CASE)")
    add("--plot", action="store_true", help="also save a picture")
    add("--checkpoint", action="store_true", help="save each step, and stop cleanly on SIGTERM")
    add("--resume", action="store_true", help="continue from the checkpoint, if there is one")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    return solve


def _complete_solve(solve: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    if arguments.mesh and arguments.cell:
        solve.error("--cell goes with --n, not with --mesh")
    if arguments.facets and not arguments.mesh:
        solve.error("--facets goes with --mesh")
    if arguments.step is not None and not arguments.evolve:
        solve.error("--step goes with --evolve")
    if arguments.evolve and arguments.max_dofs is not None:
        solve.error("--evolve keeps one mesh, and so excludes --max-dofs")
    name = Path(arguments.case).stem
    if Path(arguments.case).suffix.lower() in READERS and not arguments.mould:
        arguments.case, arguments.mould = "thermoforming", Path(arguments.case)
    if not arguments.mould and any(getattr(arguments, n) is not None for n in MOULD_OPTIONS):
        solve.error("--surface, --up, --columns, --scale and --outside go with --mould")
    if arguments.mould and "mould" in dict(arguments.set):
        solve.error("--mould and --set mould exclude each other")
    if arguments.degree and dict(arguments.set).get("degree", arguments.degree) != arguments.degree:
        solve.error("--degree and --set degree differ")
    arguments.out = arguments.out or Path("results", name)
