"""The time and memory of read_mould: python benchmarks/moulds.py NAME [ARGUMENT ...]."""

import resource
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import trimesh
from measure import main, make_mesh, poisson, timed

import dolfinx_qvi as qvi


def write(name: str, n: int, folder: str) -> dict[str, int]:
    """A file of about n² triangles over the unit square, or a fan of 100 n slender ones."""
    side, path = round(n / 2**0.5) + 1, Path(folder, name)
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1)
    if name.startswith("scattered"):
        x[1:-1, 1:-1] = np.random.default_rng(0).random((side - 2, side - 2, 2))
    x = x.reshape(-1, 2)
    points = np.column_stack([x, np.sin(5 * x[:, 0]) * x[:, 1]])
    first = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1, 1)
    faces = (first + np.array([[0, 1, side + 1], [0, side + 1, side]])).reshape(-1, 3)
    surface = trimesh.Trimesh(points, faces, process=False)
    if name.startswith("fan"):
        surface = trimesh.creation.cone(1, 1, 50 * n).apply_translation([0.5, 0.5, 0])
    if path.suffix == ".xyz":
        np.savetxt(path, points, "%.7g")
    else:
        kinds = {"ascii.stl": {"file_type": "stl_ascii"}, "ascii.ply": {"encoding": "ascii"}}
        surface.export(path, **kinds.get(name, {}))
    return {"triangles": len(surface.faces)}


def heights(name: str, n: int, folder: str, repeats: int) -> dict[str, float]:
    """Reading the file and finding its heights over (n + 1)² nodes, beside a Poisson solve."""
    path, axis = Path(folder, name), np.linspace(0, 1, n + 1)
    x = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    qvi.read_mould(path)(x)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mesh = make_mesh("triangle", n)
    times = [(timed(lambda: qvi.read_mould(path)(x))[0], poisson(mesh)) for _ in range(repeats)]
    ours, unit = np.min(times, axis=0)
    return {"seconds": ours, "ratio": ours / unit, "bytes": peak}


if __name__ == "__main__":
    main(globals())
