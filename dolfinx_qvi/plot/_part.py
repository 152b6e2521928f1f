"""Pictures of a formed part, from whole arrays in which z points up."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_qvi._files.shells import Triangles
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi.plot._support import CONTACT, library, prepared, renderer

_WINDOW, _COLOURS = [900, 640], "viridis"
_MARK = {"marker": "o", "color": CONTACT, "fillstyle": "none", "markersize": 9}
_CENTRAL = 0.02  # Of the part's size. A point so near to its middle gives the cut no direction.
_ASIDE = 1e-5  # Of the part's size. A cut right through a node would meet its cells in a point.


class Shown(NamedTuple):
    """A part, its thickness at each point, and the unit of that for a label."""

    surface: Triangles
    thickness: Array
    unit: str

    @property
    def label(self) -> str:
        """That of the thickness."""
        return f"thickness in {self.unit}" if self.unit else "thickness"


def draw_part(part: Shown, path: Path) -> None:
    """As it lies in the mould, with the near corner cut away so that its floor shows."""
    pyvista = renderer()
    shape = pyvista.PolyData.from_regular_faces(*part.surface)
    shape["values"] = part.thickness
    plotter = library("dolfinx_qvi.plot._plotter").Plotter(window_size=_WINDOW, off_screen=True)
    bar = {"title": "", "n_labels": 5, "fmt": "%.3g", "color": "black"}
    bar |= {"position_x": 0.2, "position_y": 0.03, "title_font_size": 18, "label_font_size": 16}
    low, high = part.surface.points.min(axis=0), part.surface.points.max(axis=0)
    centre, size = (low + high) / 2, (high - low).max()
    corner = centre[0], high[0] + size, low[1] - size, centre[1], low[2] - size, high[2] + size
    style = {
        "cmap": _COLOURS,
        "clim": [part.thickness.min(), part.thickness.max()],
        "ambient": 0.25,
        "log_scale": True,
    }
    plotter.add_mesh(shape.clip_box(corner), scalars="values", scalar_bar_args=bar, **style)
    plotter.add_text(part.label, position="upper_edge", font_size=12, color="black")
    plotter.view_vector((1.0, -1.9, 1.3))
    plotter.camera.zoom(1.1)
    plotter.screenshot(prepared(path))
    plotter.close()


def draw_cut(part: Shown, mould: Triangles, through: Array, up: str, path: Path) -> None:
    """Above, the upright cut through a point and the middle, and below the thickness along it."""
    points = part.surface.points
    middle, size = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max()
    way = (through - middle)[:2]
    way = way / length if (length := np.hypot(*way)) > _CENTRAL * size else np.array([1.0, 0.0])
    frame = np.array([[*way, 0], [-way[1], way[0], 0], [0, 0, 1]])

    def in_the_cut(x: Array) -> Array:
        return (x - middle * [1, 1, 0]) @ frame.T

    through, unit = in_the_cut(through), f" in {part.unit}" if part.unit else ""
    level, values = through[1] + _ASIDE * size, np.c_[in_the_cut(points), part.thickness]
    pieces, edges = _cut(part.surface, values, level)
    walls = _cut(mould, in_the_cut(mould.points), level)[0]
    figure = library("dolfinx_qvi.plot._figure").Figure(figsize=(6.5, 6), layout="constrained")
    above, below = figure.subplots(2, 1, height_ratios=[3, 2])
    lines = library("matplotlib.collections").LineCollection
    above.add_collection(lines(walls[:, :, [0, 2]], colors="#999999", linewidths=1))
    profile = lines(pieces[:, :, [0, 2]], array=pieces[:, :, 3].mean(axis=1), linewidths=3)
    profile.set(cmap=_COLOURS, capstyle="round")
    figure.colorbar(above.add_collection(profile), label=part.label)
    above.plot(through[0], through[2], **_MARK)
    above.set(xlabel=f"distance from the middle{unit}", ylabel=up + unit, aspect="equal")
    above.set_title("The cut through the thinnest point")
    _draw_thickness(below, _in_a_row(pieces, edges), through)
    below.set(xlabel=f"distance along the sheet{unit}", ylabel=part.label, ylim=(0, None))
    figure.savefig(prepared(path), dpi=120)


def _draw_thickness(axes: Any, row: Array, thinnest: Array) -> None:
    distances = np.append(0, np.cumsum(np.linalg.norm(np.diff(row[:, :3], axis=0), axis=1)))
    axes.plot(distances, row[:, 3])
    at = np.linalg.norm(row[:, :3] - thinnest, axis=1).argmin()
    axes.plot(distances[at], row[at, 3], **_MARK)
    axes.grid(alpha=0.3)


def _cut(surface: Triangles, values: Array, level: float) -> tuple[Array, Array]:
    """For each triangle in which the second value passes a level, all values at the two ends.

    Also the edges that those lie on.
    """
    heights, (a, b) = values[:, 1] - level, surface.edges
    crosses = (heights[a] > 0) != (heights[b] > 0)
    a, b = np.minimum(a, b)[crosses], np.maximum(a, b)[crosses]
    shares = (heights[a] / (heights[a] - heights[b]))[:, None]
    ends = values[a] + shares * (values[b] - values[a])
    return ends.reshape(-1, 2, values.shape[1]), (a * len(heights) + b).reshape(-1, 2)


def _in_a_row(pieces: Array, edges: Array) -> Array:
    """The ends of the longest chain of pieces, in order."""
    from scipy.sparse import coo_array, csgraph

    _, first, numbers = np.unique(edges, return_index=True, return_inverse=True)
    ends, (a, b) = pieces.reshape(-1, pieces.shape[2])[first], numbers.reshape(-1, 2).T
    graph = coo_array((np.ones(len(a)), (a, b)), (len(ends),) * 2).tocsr()
    chains = csgraph.connected_components(graph, directed=False)[1]
    tips = (np.bincount(numbers.ravel()) == 1) & (chains == np.bincount(chains).argmax())
    start = np.where(tips, ends[:, 0], np.inf).argmin()
    return ends[csgraph.depth_first_order(graph, start, directed=False, return_predecessors=False)]
