"""A sheet is drawn into the cavity of a CAD model, to a stated accuracy."""

from pathlib import Path

from mpi4py import MPI

import dolfinx

import dolfinx_qvi as qvi

# A closed block with two pockets, in millimetres. The sheet starts on its top face.
mould = qvi.read_mould(Path(__file__).with_name("dish.stl"))
mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, mould.extent[:, :2], (16, 12))


def make_problem(mesh: dolfinx.mesh.Mesh) -> qvi.Problem:
    """The mould gives way by 2 mm for each degree."""
    return qvi.forming(mesh, mould, press="down", force=0.1, expansion=2.0, degree=2)


if __name__ == "__main__":
    result = qvi.solve_adaptive(make_problem, mesh, tolerance=3.0, monitor=True)
    names = {"u": "depth of the sheet", "upper": "depth of the mould"}
    qvi.plot.surfaces(result, "results/dish.png", fields=["u", "upper", "active"], names=names)
