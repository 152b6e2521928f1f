"""The file summary.json."""

import json
import math
import platform
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_qvi._cli import table
from dolfinx_qvi._fem.spaces import global_size, is_lagrange, owned
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._qvi.readings import ContactResult
from dolfinx_qvi._qvi.result import Result, background_of
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import count, largest
from dolfinx_qvi._version import __version__

VERSION = 1


def summarize(result: Result, settings: dict[str, Any]) -> dict[str, Any]:
    """The contents, on every rank."""
    V, state = result.u.function_space, result.state
    comm = V.mesh.comm
    scalar_state = state is not None and not state.ufl_shape and is_lagrange(state.function_space)
    integrals = _integrals(result.u, result)
    return {
        "format_version": VERSION,
        "converged": result.converged,
        "reason": result.reason,
        "certificate": result.certificate and _public(asdict(result.certificate)),
        "parameter": result.parameter,
        "steps_format_version": None if result.parameter is None else table.VERSION,
        "iterations": result.iterations,
        "residual_norm": result.residual_norm,
        "discretization_error": result.discretization_error,
        "levels": [asdict(level) for level in result.levels],
        "dofs": global_size(V),
        "ranks": comm.size,
        "integral_u": None if result.u.ufl_shape else integrals[0],
        "integrals_u": integrals,
        "integral_state": _integral(state, result) if scalar_state else None,
        "max_u": largest(comm, owned(result.u), -math.inf),
        "active_nodes": count(comm, owned(result.active)),
        "contacts": [_contact(own) for own in result.contacts],
        "reactions": [
            None if force is None else force.tolist()
            for force in background_of(result).reactions.values()
        ],
        "multipliers": [{"integrals": _integrals(f, result)} for f in result.multipliers],
        "settings": settings,
        "history": [asdict(record) for record in result.history],
        "work": asdict(result.work),
        "versions": {
            "dolfinx_qvi": __version__,
            "dolfinx": dolfinx.__version__,
            "ufl": ufl.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }


def write_summary(comm: MPI.Comm, path: Path, summary: dict[str, Any]) -> None:
    """Write the file. JSON has no infinity, so null stands for it."""
    with collective(comm):
        if comm.rank == 0:
            strict = json.loads(json.dumps(summary, default=str), parse_constant=lambda _: None)
            path.write_text(json.dumps(strict, indent=2) + "\n")


def _contact(contact: ContactResult) -> dict[str, Any]:
    comm = contact.pressure.function_space.mesh.comm
    return {
        "force": contact.force.tolist(),
        "area": contact.area,
        "max_pressure": largest(comm, owned(contact.pressure)),
        "active_nodes": count(comm, owned(contact.active)),
        "sticking_nodes": count(comm, owned(contact.sticking)),
    }


def _integrals(f: fem.Function, result: Result) -> list[float]:
    return [_integral(f[index] if index else f, result) for index in np.ndindex(f.ufl_shape)]


def _integral(f: Expr, result: Result) -> float:
    comm = result.u.function_space.mesh.comm
    return comm.allreduce(fem.assemble_scalar(background_of(result).compiler.form(f * ufl.dx)))


def _public(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if not name.startswith("_")}
