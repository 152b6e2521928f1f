"""Makes triangles of a surface's polygons, or of a cloud of points."""

import numpy as np

from dolfinx_qvi._files.formats.surfaces import Surface
from dolfinx_qvi._runtime.parallel import Array

_QHULL = "Qbb Qc Qz Q12 Q5"  # SciPy's options, and no last pass that only measures the rounding.


def triangles_of(surface: Surface, sign: float) -> Array:
    """The corners of each. Of bare points above each other, that towards ``sign`` counts."""
    points = np.asarray(surface.points, float)
    if not np.isfinite(points).all():
        raise ValueError("a point's coordinates are NaN or infinite")
    if not surface.faces:
        return _spanned(points, sign)
    if any(table.shape[1] < 3 for table in surface.faces):
        raise ValueError("it is truncated or damaged: a face has fewer than three corners")
    by_size: dict[int, list[Array]] = {}
    for table in surface.faces:
        by_size.setdefault(table.shape[1], []).append(table)
    faces = [np.concatenate(tables) for tables in by_size.values()]
    if any(table.min() < 0 or table.max() >= len(points) for table in faces):
        raise ValueError("a face refers to a vertex that does not exist")
    return np.concatenate([_cut(points[table]) for table in faces])


def _cut(polygons: Array) -> Array:
    """Fans of triangles, but for polygons whose fan would reach out of them."""
    if polygons.shape[1] == 3:
        return polygons
    fans = polygons[:, [[0, i, i + 1] for i in range(1, polygons.shape[1] - 1)]]
    normals = np.cross(fans[:, :, 1] - fans[:, :, 0], fans[:, :, 2] - fans[:, :, 0])
    mean = normals.sum(axis=1)
    folded = (np.einsum("pti,pi->pt", normals, mean) < 0).any(axis=1)
    clipped = map(_ears, polygons[folded], np.abs(mean[folded]).argmax(axis=1))
    return np.concatenate([fans[~folded].reshape(-1, 3, 3), *clipped])


def _ears(polygon: Array, axis: int) -> Array:
    from mapbox_earcut import triangulate_float64

    outline = np.ascontiguousarray(np.delete(polygon, axis, axis=1))
    ears = polygon[triangulate_float64(outline, np.array([len(polygon)], np.uint32)).reshape(-1, 3)]
    facing = np.cross(polygon - polygon[0], np.roll(polygon, -1, axis=0) - polygon[0]).sum(axis=0)
    is_turned = np.cross(ears[:, 1] - ears[:, 0], ears[:, 2] - ears[:, 0]).sum(axis=0) @ facing < 0
    return ears[:, ::-1] if is_turned else ears


def _spanned(points: Array, sign: float) -> Array:
    """Delaunay's triangles over the convex hull. Those of a full grid need no search."""
    from scipy.spatial import Delaunay, QhullError

    points = points[np.lexsort([-sign * points[:, 2], points[:, 1], points[:, 0]])]
    points = points[np.append(True, np.diff(points[:, :2], axis=0).any(axis=1))]
    nx, ny = (len(np.unique(points[:, axis])) for axis in range(2))
    if nx * ny == len(points) and min(nx, ny) > 1:
        first = np.arange(nx * ny).reshape(nx, ny)[:-1, :-1].reshape(-1, 1, 1)
        return points[(first + np.array([[0, ny, ny + 1], [0, ny + 1, 1]])).reshape(-1, 3)]
    try:
        # Qhull squares the coordinates, and would lose the digits of a far-off patch.
        centred = points[:, :2] - points[:, :2].mean(axis=0)
        corners = Delaunay(centred, qhull_options=_QHULL).simplices
    except QhullError:
        raise ValueError("its points do not span an area in x and y") from None
    return points[corners[np.argsort(corners[:, 0])]]  # Neighbours in memory are searched quicker.
