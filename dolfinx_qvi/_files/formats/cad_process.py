"""The script that turns a CAD file into triangles. It imports neither the package nor MPI."""

import sys
from typing import Any

import numpy as np

NO_GMSH = 3  # The exit status if it cannot be loaded.
_TRIANGLE = 2  # Gmsh's number for that element.
# The kernel's own triangles are long where a face is straight. Gmsh's mesher would spend millions
# of plump ones on narrow fillets and on vents.
_OPTIONS = {
    "Mesh.StlAngularDeflection": 0.1,  # Radians, which gives a circle 126 sides.
    "Mesh.StlLinearDeflection": 1e-3,  # Of a face's size, for faces that curve only gently.
    "Mesh.StlLinearDeflectionRelative": 1,
    "General.NumThreads": 1,  # So that each rank gets the same triangles.
}
_COMMON_DEFLECTION = 1e-4  # Of the whole model's size.
# Of the largest coordinate: points this near are one. No round number lies on the border.
_SAME, _OFF_THE_GRID = 1e-7, 0.137


def _started() -> Any:
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
    except Exception as error:
        print(error, file=sys.stderr)
        sys.exit(NO_GMSH)
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    return gmsh


def _convert(source: str, target: str, declared: str) -> None:
    gmsh = _started()
    corners = _tessellated(gmsh.model, source, int(declared))
    if gmsh.model.getEntities(3) and not _is_closed(corners):
        # A deflection of its own for each face may give an edge other points on its two sides.
        size = np.ptp(corners, axis=0).max()
        gmsh.clear()
        gmsh.option.setNumber("Mesh.StlLinearDeflectionRelative", 0)
        gmsh.option.setNumber("Mesh.StlLinearDeflection", _COMMON_DEFLECTION * size)
        alike = _tessellated(gmsh.model, source, int(declared))
        corners = alike if _is_closed(alike) else corners
    np.save(target, corners)


def _tessellated(model: Any, source: str, declared: int) -> Any:
    model.occ.importShapes(source, highestDimOnly=False)
    model.occ.synchronize()
    model.mesh.importStl()
    faces = [model.mesh.getElementsByType(_TRIANGLE, tag)[1] for _, tag in model.getEntities(2)]
    if not faces:
        raise ValueError("it holds no faces")
    expected = max(len(faces), declared)  # The kernel drops a damaged face without a word.
    if missing := expected - sum(len(face) > 0 for face in faces):
        raise ValueError(f"{missing} of its {expected} faces give no triangles")
    tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    points = np.empty((int(tags.max()) + 1, 3))
    points[tags] = x.reshape(-1, 3)
    return points[np.concatenate(faces)]


def _is_closed(corners: Any) -> bool:
    places = np.rint(corners / (_SAME * np.abs(corners).max()) + _OFF_THE_GRID)
    numbers = np.unique(places, axis=0, return_inverse=True)[1].reshape(-1, 3)
    a, b = numbers.ravel(), numbers[:, [1, 2, 0]].ravel()
    edges = (np.minimum(a, b) * len(corners) + np.maximum(a, b))[a != b]
    return not (np.unique(edges, return_counts=True)[1] % 2).any()


if __name__ == "__main__":
    try:
        _convert(*sys.argv[1:])
    except Exception as error:
        sys.exit(str(error))
