"""Membranes at finite strain, and what is known of them without the package."""

import math

import numpy as np
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.spatial import Delaunay
from support import WORLD, from_arrays

import dolfinx_qvi as qvi

CONE = qvi.Obstacle(lambda y: y[2] + math.sqrt(3) * (1 - ufl.sqrt(y[0] ** 2 + y[1] ** 2)))
"""It passes through the rim of the unit disc, at 60° to the sheet."""


def disc(rings, radius=1.0):
    """Even triangles, with a node at the centre."""
    points = [np.zeros((1, 2))]
    for i in range(1, rings + 1):
        angles = 2 * np.pi * (np.arange(6 * i) + 0.3 * (i % 2)) / (6 * i)
        points.append(radius * i / rings * np.column_stack([np.cos(angles), np.sin(angles)]))
    return from_arrays("triangle", Delaunay(points := np.vstack(points)).simplices, points)


def unit_sheet(rings, mould=None, **more):
    """Its pressure is the number pa/(μt₀)."""
    return qvi.Sheet(disc(rings), mould, thickness=0.01, modulus=100.0, **more)


def at_nodes(sheet, u=None):
    """The flat and the present positions of all nodes, on every rank, in one order."""
    V = sheet.u.function_space
    size = V.dofmap.index_map.size_local
    own = np.c_[V.tabulate_dof_coordinates()[:size], (u or sheet.u).x.array.reshape(-1, 3)[:size]]
    whole = np.vstack(WORLD.allgather(own))
    whole = whole[np.lexsort(np.round(whole[:, :2] / np.abs(whole[:, :2]).max(), 8).T)]
    return whole[:, :3], whole[:, :3] + whole[:, 3:]


def in_cells(sheet, expression):
    """The midpoint of each cell and the value there, on every rank."""
    V = fem.functionspace(sheet.mesh, ("DG", 0))
    f, size = fem.Function(V), V.dofmap.index_map.size_local
    f.interpolate(fem.Expression(expression, V.element.interpolation_points))
    whole = np.vstack(WORLD.allgather(np.c_[V.tabulate_dof_coordinates(), f.x.array][:size]))
    return whole[:, :2], whole[:, 3]


def pole(sheet):
    """How far the centre of a unit sheet has moved, and the share of its thickness that is left."""
    (flat, now), (x, thickness) = at_nodes(sheet), in_cells(sheet, sheet.thickness)
    height = abs(now[np.linalg.norm(flat, axis=1).argmin(), 2])
    return height, thickness[np.linalg.norm(x, axis=1).argsort()[:6]].mean() / 0.01


def bubble(stretch, mooney):
    """The pressure and the height of a free unit disc whose pole has this stretch, by shooting.

    With the meridian's angle θ, the equilibrium of a cap is 2 r T₁ sin θ = p r², and along the
    meridian d(r T₁) = T₂ dr.
    """

    def tension(a, b):
        return (a / b - (a * b) ** -3) * (1 + mooney * b**2) / (1 + mooney)

    def rim(pressure):
        def slopes(R, values):
            r, force, _ = values
            a = brentq(lambda a: r * tension(a, r / R) - force, 0.3, 100)
            sine = min(pressure * r**2 / (2 * force), 1.0)
            along = a * math.sqrt(1 - sine**2)
            return along, tension(r / R, a) * along, a * sine

        first = 1e-6 * stretch
        start = first, first * tension(stretch, stretch), 0.0
        return solve_ivp(slopes, (1e-6, 1), start, rtol=1e-9, atol=1e-12).y[:, -1]

    most = 2.5 * tension(stretch, stretch)
    pressure = brentq(lambda p: rim(p)[0] - 1, 0.1 * most, most)
    return pressure, rim(pressure)[2]
