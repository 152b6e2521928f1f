"""Writes the Gmsh files in the folder "curved".

Each is the unit square or cube in cells of order p, bent by y → y + x^p / 4, which they hold
exactly. The side x = 1 is in the groups "right" and "skin".
"""

import os
from pathlib import Path

import gmsh

KINDS = {
    "triangle": [(2, 0), (3, 0)],
    "quadrilateral": [(2, 0), (2, 1), (3, 0), (3, 1)],
    "tetrahedron": [(2, 0), (3, 0)],
    "hexahedron": [(2, 0), (2, 1), (3, 0), (3, 1)],
}

os.chdir(Path(__file__).parent / "curved")  # Gmsh writes the path into a file of Abaqus.
gmsh.initialize()
model, option = gmsh.model, gmsh.option.setNumber
for cell, orders in KINDS.items():
    for order, incomplete in orders:
        gmsh.clear()
        dim = 3 if cell.endswith("hedron") else 2
        model.occ.addBox(0, 0, 0, 1, 1, 1) if dim == 3 else model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        option("Mesh.MeshSizeMin", 1 if dim == 3 else 0.5)
        option("Mesh.MeshSizeMax", 1 if dim == 3 else 0.5)
        option("Mesh.ElementOrder", order)
        option("Mesh.SecondOrderIncomplete", incomplete)
        if cell in ("quadrilateral", "hexahedron"):
            model.mesh.setTransfiniteAutomatic()
        for _, curve in model.getEntities(1):
            along_y = model.getBoundingBox(1, curve)[4] - model.getBoundingBox(1, curve)[1] > 0.5
            model.mesh.setTransfiniteCurve(curve, 3 if dim == 2 or along_y else 2)
        right = model.getEntitiesInBoundingBox(0.9, -1, -1, 2, 2, 2, dim - 1)
        model.addPhysicalGroup(dim, [1], 1, "body")
        model.addPhysicalGroup(dim - 1, [right[0][1]], 2, "right")
        model.addPhysicalGroup(dim - 1, [tag for _, tag in model.getEntities(dim - 1)], 3, "skin")
        model.mesh.generate(dim)
        labels, coordinates, _ = model.mesh.getNodes()
        for label, (x, y, z) in zip(labels, coordinates.reshape(-1, 3), strict=True):
            model.mesh.setNode(label, [x, y + x**order / 4, z], [])
        name = f"{cell}_{order}{'_incomplete' * incomplete}"
        suffixes = [".msh"]
        if order == 2:  # Abaqus's cubes have 20 nodes.
            suffixes += [".vtk"] + [".inp"] * (cell != "hexahedron" or incomplete)
        for suffix in suffixes:
            gmsh.write(name + suffix)
