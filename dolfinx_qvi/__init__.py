"""Obstacle-type quasi-variational inequalities in FEniCSx."""

from dolfinx_qvi import _environment, _moved  # noqa: F401

# isort: split
from dolfinx_qvi import cases, guarantees, plot
from dolfinx_qvi._constraints.clauses import On
from dolfinx_qvi._constraints.contact import Contact
from dolfinx_qvi._constraints.norm_bound import NormBound
from dolfinx_qvi._constraints.obstacle_maps import ImpulseControl, ObstacleMap
from dolfinx_qvi._constraints.obstacles.obstacle import Obstacle
from dolfinx_qvi._constraints.simplex import Simplex
from dolfinx_qvi._errors import ConvergenceError, InfeasibleError
from dolfinx_qvi._files.checkpoint import Checkpoint, SavedSolution, load_solution, save_solution
from dolfinx_qvi._files.fields import write_fields
from dolfinx_qvi._files.meshes import TaggedMesh, read_mesh
from dolfinx_qvi._files.mould import Mould, read_mould
from dolfinx_qvi._files.obstacle import read_obstacle
from dolfinx_qvi._files.series import TimeSeries
from dolfinx_qvi._forming import forming
from dolfinx_qvi._inner.damping import Damping
from dolfinx_qvi._outer.ball import Ball
from dolfinx_qvi._outer.methods import (
    Armijo,
    FixedPoint,
    Globalized,
    MoreauYosida,
    Newton,
)
from dolfinx_qvi._outer.monitor import Level, Record
from dolfinx_qvi._outer.verdict import Certificate
from dolfinx_qvi._outer.watchdog import Watchdog
from dolfinx_qvi._problems.models import SemilinearVI, Thermoforming, clamped
from dolfinx_qvi._problems.problem import Problem, State
from dolfinx_qvi._qvi.readings import ContactResult
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._qvi.solver import Solver, solve, verify
from dolfinx_qvi._runtime.work import Work
from dolfinx_qvi._sheets.sheet import Sheet
from dolfinx_qvi._studies.adaptivity.loop import solve_adaptive
from dolfinx_qvi._studies.estimate import DiscretizationError, discretization_error, error_estimate
from dolfinx_qvi._studies.extremal import maximal_solution, minimal_solution
from dolfinx_qvi._studies.fixed_point import FixedPointResult, solve_fixed_point
from dolfinx_qvi._studies.gradient import gradient
from dolfinx_qvi._studies.nested import solve_nested
from dolfinx_qvi._studies.runs.evolve import evolve
from dolfinx_qvi._studies.runs.follow import follow
from dolfinx_qvi._studies.search import find_solutions
from dolfinx_qvi._version import __version__

__all__ = [
    "Armijo",
    "Ball",
    "Certificate",
    "Checkpoint",
    "Contact",
    "ContactResult",
    "ConvergenceError",
    "Damping",
    "DiscretizationError",
    "FixedPoint",
    "FixedPointResult",
    "Globalized",
    "ImpulseControl",
    "InfeasibleError",
    "Level",
    "MoreauYosida",
    "Mould",
    "Newton",
    "NormBound",
    "Obstacle",
    "ObstacleMap",
    "On",
    "Problem",
    "Record",
    "Result",
    "SavedSolution",
    "SemilinearVI",
    "Sheet",
    "Simplex",
    "Solver",
    "State",
    "TaggedMesh",
    "Thermoforming",
    "TimeSeries",
    "Watchdog",
    "Work",
    "__version__",
    "cases",
    "clamped",
    "discretization_error",
    "error_estimate",
    "evolve",
    "find_solutions",
    "follow",
    "forming",
    "gradient",
    "guarantees",
    "load_solution",
    "maximal_solution",
    "minimal_solution",
    "plot",
    "read_mesh",
    "read_mould",
    "read_obstacle",
    "save_solution",
    "solve",
    "solve_adaptive",
    "solve_fixed_point",
    "solve_nested",
    "verify",
    "write_fields",
]
