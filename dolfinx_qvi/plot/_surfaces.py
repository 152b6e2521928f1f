"""Pictures by PyVista."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_qvi._qvi.extra import Extra
from dolfinx_qvi._qvi.result import Result, background_of, require_result
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi.plot._curves import cross_section
from dolfinx_qvi.plot._support import (
    STATUS,
    Gathered,
    Names,
    Target,
    draw_gathered,
    library,
    prepared,
    renderer,
)

_VTK_CELLS = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "prism": (13, [0, 1, 2, 3, 4, 5]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_SOLIDS = "tetrahedron", "prism", "hexahedron"
_COLOURS = {"state": "inferno", "active": ["#d9d9d9", "#d95f02"], "multiplier": "magma_r"}
_COLOURS |= {"status": [*STATUS.values()], "shear": "magma_r"}
_LABELS = {"active": "contact set", "multiplier": "contact pressure"}
_LABELS |= {"status": "stick and slip", "shear": "shear"}
_PANEL = 440, 400
_VISIBLE = 0.02  # A displacement below this share of the body's size is magnified to about that.


def surfaces(
    result: Result,
    path: Target = None,
    *,
    fields: Sequence[str] | None = None,
    names: Names = None,
    extra: Extra = None,
    body: bool | None = None,
) -> Any:
    """One panel for each field: a surface in 2D, and a cut-away in 3D.

    If u holds the displacement of a body or a sheet, each panel shows that deformed instead. A
    displacement too small to see is magnified, and the label says so.

    In 1D this is :func:`cross_section`, but for a string in the plane. Otherwise it returns the
    ``pyvista.Plotter``, which is closed if the picture has been saved, and ready for ``show()``
    if not.

    Args:
        result: The result.
        path: A picture file, such as a PNG.
        fields: Any of "u", "lower", "upper", "state", "active" and "multiplier". By default all
            that the result has. The last three colour the surface of u. Parts and entries are
            "u_0" and so on, and a vector's own name gives its length. The multipliers of the
            problem's constraints are "multipliers_0" and so on. With friction there are also
            "status", for stick, slip and gap, and "shear".
        names: Other labels for them.
        extra: Further fields by name, as UFL expressions, such as a stress.
        body: Whether to take u for a displacement. By default as the problem does.
    """
    require_result(result)
    is_body = background_of(result).is_body if body is None else body
    if result.u.function_space.mesh.geometry.dim == 1 and not (
        is_body and result.u.ufl_shape == (2,)
    ):
        if extra:
            raise ValueError("a picture in 1D has no room for extra fields: use write_fields")
        return cross_section(result, path, names=names)

    def draw(whole: Gathered) -> Any:
        chosen = list(fields or whole.usual)
        if missing := set(chosen) - whole.fields.keys():
            raise ValueError(f"no field {missing.pop()!r}: choose from {', '.join(whole.fields)}")
        pyvista, columns = renderer(), 2 if len(chosen) == 4 else min(len(chosen), 3)
        rows = -(-len(chosen) // columns)
        plotter = library("dolfinx_qvi.plot._plotter").Plotter(
            shape=(rows, columns),
            window_size=[columns * _PANEL[0], rows * _PANEL[1]],
            off_screen=True if path is not None else None,
            border=False,
        )
        for i, name in enumerate(chosen):
            plotter.subplot(*divmod(i, columns))
            label = (_LABELS | dict(names or {})).get(name, name)
            if whole.displacement is None:
                _add_panel(plotter, _shape(pyvista, whole, name), name, label)
            else:
                _add_body(plotter, pyvista, whole, name, label)
        if path is not None:
            plotter.saved = plotter.screenshot(prepared(path))
            plotter.close()
        return plotter

    return draw_gathered(result, draw, extra, body)


def _kind(name: str) -> str:
    return name.partition("_")[0]


def _grid(pyvista: Any, whole: Gathered, name: str, points: Array) -> Any:
    code, order = _VTK_CELLS[whole.cell]
    shown = np.isfinite(values := whole.fields[name])
    cells = whole.cells[shown[whole.cells].all(axis=1)][:, order]
    grid = pyvista.UnstructuredGrid({code: cells}, points)
    grid["values"] = np.where(shown, values, np.nan)
    return grid


def _shape(pyvista: Any, whole: Gathered, name: str) -> Any:
    points = whole.points.copy()
    u = whole.fields.get("u" + name.removeprefix(_kind(name)))
    if u is None or _kind(name) == "state" or name == _kind(name):
        u = whole.fields[whole.usual[0]]
    if whole.dimension == 2:
        own = _kind(name) in ("u", "lower", "upper")
        every_u = np.concatenate([whole.fields[n] for n in whole.usual if _kind(n) == "u"])
        heights = np.nan_to_num(whole.fields[name], posinf=0, neginf=0) if own else u
        points[:, 2] = heights * _exaggeration(whole.points, every_u)
    grid = _grid(pyvista, whole, name, points)
    if whole.cell in _SOLIDS and grid.n_cells:
        return grid.clip("x", origin=grid.center)
    return grid


def _add_body(plotter: Any, pyvista: Any, whole: Gathered, name: str, label: str) -> None:
    assert whole.displacement is not None
    moved, size = np.abs(whole.displacement).max(), np.ptp(whole.points, axis=0).max()
    factor = 10.0 ** max(0, round(np.log10(_VISIBLE * size / moved))) if moved else 1.0
    grid = _grid(pyvista, whole, name, whole.points + factor * whole.displacement)
    label += f" (u × {factor:g})" * int(factor > 1)
    _add_panel(plotter, grid, name, label, body=True, lit=whole.space == 3)
    touching = whole.fields["active"] > 0
    if whole.space == 2:
        if _kind(name) in _LABELS and touching.any():  # Contact along an edge fills no area.
            style = {"cmap": _COLOURS[_kind(name)], "clim": _limits(grid, name, body=True)}
            dots = pyvista.PolyData(grid.points[touching])
            plotter.add_mesh(
                dots, scalars=grid["values"][touching], point_size=8, show_scalar_bar=False, **style
            )
        plotter.add_mesh(
            grid.extract_feature_edges(feature_edges=False, manifold_edges=False), color="grey"
        )
        plotter.view_xy()
    elif whole.cell in _SOLIDS and touching.any():  # Look at the side that is in contact.
        side = (grid.points[touching].mean(axis=0) - grid.center) / size
        plotter.view_vector(np.where(side < 0, -1, 1) * (0.2 + np.abs(side)))
    plotter.camera.zoom(0.9 if whole.space == 2 else 0.8)


def _limits(shape: Any, name: str, *, body: bool) -> list[float] | None:
    if _kind(name) == "active":
        return [0, 1]
    if name == "status":
        return [-0.5, len(STATUS) - 0.5]
    # The pressure on a ridge grows without bound, and would take up the whole scale.
    clipped = _kind(name) == "multiplier" and not body
    limits = np.nanquantile(shape["values"], [0.02, 0.98] if clipped else [0, 1])
    limits[np.abs(limits) < 1e-12 * np.abs(limits).max()] = 0.0
    return limits.tolist() if limits[0] < limits[1] else None


def _exaggeration(points: Array, u: Array) -> float:
    width = np.median(np.ptp(points, axis=0))
    return float(0.5 * width / (np.ptp(u) or np.abs(u).max() or 1.0))


def _add_panel(
    plotter: Any, shape: Any, name: str, label: str, *, body: bool = False, lit: bool = True
) -> None:
    plotter.add_text(label, position="upper_edge", font_size=11, color="black")
    if not shape.n_cells:
        return
    # PyVista shares a colour bar between panels that give it the same title.
    bar = {"title": " " * (1 + len(plotter.scalar_bars)), "n_labels": 3, "fmt": "%.4g"}
    bar |= {"position_x": 0.2, "position_y": 0.02, "label_font_size": 14, "color": "black"}
    for i, (word, colour) in enumerate(STATUS.items() if name == "status" else ()):
        place = 0.2 + 0.23 * i, 0.03
        plotter.add_text(word, position=place, font_size=11, color=colour, viewport=True)
    plotter.add_mesh(
        shape,
        scalars="values",
        cmap=_COLOURS.get(_kind(name), "viridis"),
        clim=_limits(shape, name, body=body),
        show_scalar_bar=_kind(name) not in ("active", "status"),
        scalar_bar_args=bar,
        interpolate_before_map=name != "status",  # No slip lies between a gap and stick.
        ambient=0.15,
        specular=0.2,
        lighting=lit,
    )
    plotter.view_vector((1.0, -1.9, 0.9))
    plotter.camera.zoom(1.0 if shape.get_cell(0).dimension < 3 else 0.85)
