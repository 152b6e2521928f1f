"""Closed forms that vary quickly along one coordinate, and their distance from a Function.

Each formula is written once, for UFL and for NumPy. Nothing here uses the package's estimate.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import basix
import numpy as np
import scipy.special
import ufl

from dolfinx_qvi._fem.versions import cell_points

_ALIKE = "sign", "exp", "tanh", "sqrt", "sin", "cos"
UFL = SimpleNamespace(
    where=ufl.conditional,
    less=ufl.lt,
    both=ufl.And,
    max=ufl.max_value,
    min=ufl.min_value,
    ln=ufl.ln,
    erf=ufl.erf,
    atan2=ufl.atan2,
    **{name: getattr(ufl, name) for name in _ALIKE},
)
NUMPY = SimpleNamespace(
    where=np.where,
    less=np.less,
    both=np.logical_and,
    max=np.maximum,
    min=np.minimum,
    ln=np.log,
    erf=scipy.special.erf,
    atan2=np.arctan2,
    **{name: getattr(np, name) for name in _ALIKE},
)
BOXES = "conditional", "abs", "sign"
SHAPES = *BOXES, "hat", "exp", "tanh"


def shape(name, m, z):
    """A hump of height 1 near 0 < z < 1, its integral from −∞, and the integral of that."""
    if name == "exp":
        hump, step = m.exp(-(z**2)), np.pi**0.5 / 2 * (1 + m.erf(z))
        return hump, step, z * step + hump / 2
    if name == "tanh":
        return 1 - m.tanh(z) ** 2, 1 + m.tanh(z), z + abs(z) + m.ln(1 + m.exp(-2 * abs(z)))
    if name == "hat":
        a, b = m.max(0, m.min(z + 1, 1)), m.max(0, m.min(z, 1))
        ramp = a**3 / 6 + b / 2 + b**2 / 2 - b**3 / 6 + m.max(z - 1, 0)
        return m.max(0, 1 - abs(z)), a**2 / 2 + b - b**2 / 2, ramp
    if name == "conditional":
        hump = m.where(m.both(m.less(0, z), m.less(z, 1)), 1, 0)
    elif name == "abs":
        hump = m.where(m.less(abs(z - 0.5), 0.5), 1, 0)
    else:
        hump = (m.sign(z) - m.sign(z - 1)) / 2
    step = m.max(0, m.min(z, 1))
    return hump, step, step**2 / 2 + m.max(z - 1, 0)


@dataclass
class Across:
    """The distance along ``normal`` from ``centre`` or, if that is zero, from it in any direction.

    ``breaks`` are values of it between which the closed form is smooth.
    """

    centre: np.ndarray
    normal: np.ndarray
    breaks: np.ndarray

    def __call__(self, x):
        d = x - self.centre
        return d @ self.normal if self.normal.any() else np.linalg.norm(d, axis=-1)


def true_error(u, solution, across):
    """The H¹ distance on affine cells. ``solution`` gives values and gradients at rows of x."""
    mesh = u.function_space.mesh
    dim, cell = mesh.topology.dim, mesh.basix_cell()
    corners = mesh.geometry.x[cell_points(mesh.geometry), :dim]
    corners = corners[: mesh.topology.index_map(dim).size_local]
    units = [np.flatnonzero((basix.geometry(cell) == e).all(axis=1))[0] for e in np.eye(dim)]
    origins, edges = corners[:, 0], corners[:, units] - corners[:, :1]
    inverses, element = np.linalg.inv(edges), u.ufl_element().basix_element

    def integral(cells, reference, weights):
        table = element.tabulate(1, reference)[..., 0]
        jet = np.einsum("tpn,pn->pt", table, u.x.array[u.function_space.dofmap.list[cells]])
        value, slope = solution(origins[cells] + np.einsum("pt,ptx->px", reference, edges[cells]))
        apart = np.einsum("pxt,pt->px", inverses[cells], jet[:, 1:]) - slope
        return weights @ ((jet[:, 0] - value) ** 2 + (apart**2).sum(axis=1))

    levels, breaks = across(corners), np.sort(across.breaks)
    low, high = levels.min(axis=1), levels.max(axis=1)
    if not across.normal.any():  # A circle may enter a cell between its vertices.
        size = np.linalg.norm(corners - corners[:, :1], axis=2).max(axis=1)
        low = low - 2 * size * np.minimum(size / np.maximum(low, size), 1)
    is_cut = np.searchsorted(breaks, low) < np.searchsorted(breaks, high)
    points, weights = basix.make_quadrature(cell, 8)
    total = 0.0
    for cells in _groups(np.flatnonzero(~is_cut), 4000):
        scaled = np.outer(np.abs(np.linalg.det(edges[cells])), weights).ravel()
        total += integral(cells.repeat(len(points)), np.tile(points, (len(cells), 1)), scaled)
    for cells in _groups(np.flatnonzero(is_cut), 300 if dim < 3 else 30):
        which, reference, scaled = _rays(cell, origins[cells], edges[cells], across, breaks)
        total += integral(cells[which], reference, scaled)
    return mesh.comm.allreduce(total) ** 0.5


def _groups(cells, many):
    return (cells[i : i + many] for i in range(0, len(cells), many))


def _rays(cell, origins, edges, across, breaks):
    """A rule on rays that run back into each cell from the facets through which they leave it."""
    dim, vertices = origins.shape[1], basix.geometry(cell)
    normals, facets = basix.cell.facet_outward_normals(cell), basix.topology(cell)[-2]
    starts, areas, outward = [], [], []
    for i, facet in enumerate(facets):
        points, weights = np.zeros((1, 0)), np.ones(1)
        if dim > 1:
            kind = basix.cell.subentity_types(cell)[-2][i]
            points, weights = basix.make_quadrature(kind, 47 if dim == 2 else 14)
        axes = vertices[facet[1:dim]] - vertices[facet[0]]
        starts.append(vertices[facet[0]] + points @ axes)
        areas.append(weights * np.linalg.det(axes @ axes.T) ** 0.5)
        outward.append(np.tile(normals[i], (len(weights), 1)))
    starts, areas, outward = map(np.concatenate, (starts, areas, outward))
    x = origins[:, None] + starts @ edges
    level, is_round = across(x), not across.normal.any()
    way = (x - across.centre) / level[..., None] if is_round else 0 * x + across.normal
    way = way @ np.linalg.inv(edges)
    weights = areas * (way * outward).sum(axis=2) * np.abs(np.linalg.det(edges))[:, None]
    cells, ray = np.nonzero(weights > 0)
    starts, way, level, weights = (
        starts[ray],
        way[cells, ray],
        level[cells, ray],
        weights[cells, ray],
    )
    room = (normals * vertices[[facet[0] for facet in facets]]).sum(axis=1) - starts @ normals.T
    speed = -way @ normals.T
    length = np.where(speed > 0, room / np.where(speed > 0, speed, 1), np.inf).min(axis=1)
    end = np.maximum(level - length, 0) if is_round else level - length
    cuts = np.clip(np.r_[-np.inf, breaks, np.inf], end[:, None], level[:, None])
    ray, piece = np.nonzero(np.diff(cuts) > 0)
    gauss, shares = np.polynomial.legendre.leggauss(5)
    half = np.diff(cuts)[ray, piece, None] / 2
    at = cuts[ray, piece, None] + half * (1 + gauss)
    weights = weights[ray, None] * half * shares * (at / level[ray, None]) ** (is_round * (dim - 1))
    reference = starts[ray, None] - (level[ray, None] - at)[:, :, None] * way[ray, None]
    return cells[ray].repeat(len(gauss)), reference.reshape(-1, dim), weights.ravel()
