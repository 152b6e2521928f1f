"""The fields of a result, as values at the points or in the cells of one grid."""

from collections.abc import Iterator, Mapping

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part, components, displacement
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.nodes import geometry_element
from dolfinx_qvi._fem.spaces import cell_dofs, function_like, is_lagrange
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._fem.versions import interpolate_geometry
from dolfinx_qvi._qvi.extra import Extra, checked_extra
from dolfinx_qvi._qvi.result import Result, background_of


def fields_on(
    grid: Mesh, result: Result, names: Mapping[str, str] | None, extra: Extra
) -> list[fem.Function]:
    """Copies of them on the grid of u, under the names that they get in a file."""
    fields, compiler = [], background_of(result).compiler
    for name, f in _named(result):
        fields.append(_on_grid(f, grid, compiler, by_cell=not name.startswith("state")))
        fields[-1].name = (names or {}).get(name, name)
    mesh = result.u.function_space.mesh
    for name, expression in checked_extra(extra, result, [f.name for f in fields]).items():
        for label, own in _entries(name, expression, mesh):
            fields.append(_on_grid(_at_nodes(own, mesh, grid, compiler), grid, compiler))
            fields[-1].name = label
    return fields


def _named(result: Result) -> Iterator[tuple[str, fem.Function]]:
    fields = {name: getattr(result, name) for name in ("u", "state", "lower", "upper")}
    fields |= {"contact_set": result.active, "contact_pressure": result.multiplier}
    if len(result.contacts) > 1:
        fields |= {f"contact_pressure_{i}": own.pressure for i, own in enumerate(result.contacts)}
    for i in background_of(result).rough:
        own, number = result.contacts[i], f"_{i}" * (len(result.contacts) > 1)
        fields |= {f"contact_shear{number}": own.shear, f"sticking{number}": own.sticking}
    fields |= {f"multiplier_{i}": f for i, f in enumerate(result.multipliers)}
    fields |= {"error_shares": result.error_shares}
    body = displacement(result.u.function_space) if background_of(result).is_body else None
    for name, f in fields.items():
        if f is not None:
            for label, part in _parts(name, f, body.shape if body else None):
                if name in ("u", "state") or Part.whole(part.function_space).can_be_bounded:
                    yield label, part


def _parts(
    name: str, f: fem.Function, body: tuple[int, ...] | None
) -> Iterator[tuple[str, fem.Function]]:
    """ParaView takes a vector for one in space. A state's own is written whole all the same."""
    V, element = f.function_space, f.ufl_element()
    spatial = f.ufl_shape in [body, *((V.mesh.geometry.dim,) * rank for rank in range(3))]
    if element.is_mixed or not (spatial or name.startswith("state") or not V.num_sub_spaces):
        for i in range(V.num_sub_spaces):
            yield from _parts(f"{name}_{i}", f.sub(i).collapse(), body)
    elif not element.is_quadrature:
        yield name, f


def _entries(name: str, expression: Expr, mesh: Mesh) -> Iterator[tuple[str, Expr]]:
    """The expression, or its entries if it is no vector or tensor in space."""
    shape, dimension = expression.ufl_shape, mesh.geometry.dim
    if shape in [(), (dimension,), (3,), (dimension, dimension), (3, 3)]:
        yield name, expression
    else:
        yield from ((f"{name}_{i}", expression[at]) for i, at in enumerate(np.ndindex(shape)))


def _at_nodes(expression: Expr, mesh: Mesh, grid: Mesh, compiler: Compiler) -> fem.Function:
    """A node gets the mean of the values that its cells give it. DG0 stays in the cells."""
    by_cell = (
        isinstance(expression, fem.Function) and not expression.ufl_element().embedded_superdegree
    )
    kind = ("DG", 0) if by_cell else ("Lagrange", geometry_element(grid).degree)
    like = fem.Function(fem.functionspace(mesh, (*kind, expression.ufl_shape)))
    return function_like(like, nodal_values(expression, like, compiler, "extra"), "extra")


def grid_of(u: fem.Function) -> Mesh:
    """The mesh, with a point for each node of u and of its own cells up to degree 2."""
    mesh = u.function_space.mesh
    degrees = [part.element.degree for part in components(u.function_space) if part.is_lagrange]
    has_quadratic_cells = mesh.topology.cell_type.name != "prism"  # DOLFINx writes none of those.
    own = geometry_element(mesh).degree
    if own == 2 or max([own, *degrees]) < 2 or not has_quadratic_cells:
        return mesh
    return interpolate_geometry(mesh, fem.coordinate_element(mesh.topology.cell_type, 2))


def _on_grid(
    f: fem.Function, grid: Mesh, compiler: Compiler, *, by_cell: bool = True
) -> fem.Function:
    V, element = f.function_space, f.ufl_element()
    constant = by_cell and is_lagrange(V) and element.degree == 0
    kind = ("DG", 0) if constant else ("Lagrange", geometry_element(grid).degree)
    fits = is_lagrange(V) and (element.discontinuous, element.degree) == (constant, kind[1])
    if not fits:
        like = fem.Function(fem.functionspace(V.mesh, (*kind, f.ufl_shape)))
        f = function_like(like, nodal_values(f, like, compiler, f.name), f.name)
    if V.mesh is grid:
        return f.copy()
    moved = fem.Function(fem.functionspace(grid, f.ufl_element()))
    moved.x.array[cell_dofs(moved.function_space)] = f.x.array[cell_dofs(f.function_space)]
    return moved
