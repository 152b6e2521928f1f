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
    model = _started().model
    model.occ.importShapes(source, highestDimOnly=False)
    model.occ.synchronize()
    model.mesh.importStl()
    faces = [model.mesh.getElementsByType(_TRIANGLE, tag)[1] for _, tag in model.getEntities(2)]
    if not faces:
        raise ValueError("it holds no faces")
    expected = max(len(faces), int(declared))  # The kernel drops a damaged face without a word.
    if missing := expected - sum(len(face) > 0 for face in faces):
        raise ValueError(f"{missing} of its {expected} faces give no triangles")
    tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    points = np.empty((int(tags.max()) + 1, 3))
    points[tags] = x.reshape(-1, 3)
    np.save(target, points[np.concatenate(faces)])


if __name__ == "__main__":
    try:
        _convert(*sys.argv[1:])
    except Exception as error:
        sys.exit(str(error))
