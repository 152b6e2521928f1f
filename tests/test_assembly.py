"""The compiled cell loop, against DOLFINx's own assembly."""

from contextlib import closing

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from bodies import curved
from dolfinx import fem, la
from support import WORLD, assemble, from_arrays, jittered, owned, run, square
from ufl import dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.bilinear import BilinearForm
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._petsc.context import Context


def random_function(mesh, element=("Lagrange", 1), seed=0):
    f = fem.Function(fem.functionspace(mesh, element))
    f.x.array[:] = np.random.default_rng([seed, WORLD.rank]).uniform(0.1, 0.9, len(f.x.array))
    f.x.scatter_forward()
    return f


def assert_like_dolfinx(energy, f, u=None):
    """The functional, and its first two derivatives by f."""
    F = ufl.algorithms.expand_derivatives(ufl.derivative(energy, f))
    J = ufl.algorithms.expand_derivatives(ufl.derivative(F, f))
    vector = fem.assemble_vector(fem.form(F))
    vector.scatter_reverse(la.InsertMode.add)
    with closing(Context(WORLD)) as context:
        matrix = context.own(dolfinx.fem.petsc.assemble_matrix(fem.form(J)))
        matrix.assemble()
        assembler = Assembler(context, Compiler(), u or f)
        compiled, bilinear = assembler.compile(F), BilinearForm(assembler, J)
        assert assembler.scalar(assembler.compile(energy)) == pytest.approx(assemble(energy), 1e-12)
        expected = vector.array[: len(owned(f))]
        largest = WORLD.allreduce(np.abs(expected).max(initial=0), max)
        assert assembler.vector(compiled, f) == pytest.approx(expected, abs=1e-12 * largest)
        size = matrix.norm()
        matrix.axpy(-1, bilinear.current().mat)
        assert matrix.norm() < 1e-13 * size
        assert compiled.cells  # Our loop has not given way.


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_every_cell_type_with_a_count_that_fills_no_register(cell):
    mesh = jittered(cell, 7 if cell == "interval" else 3)
    u, k = random_function(mesh), random_function(mesh, ("DG", 0), 1)
    wind = fem.Constant(mesh, np.arange(1.0, 1 + mesh.geometry.dim))
    x = ufl.SpatialCoordinate(mesh)
    integrand = k * inner(grad(u), grad(u)) + x[0] * u**2 * inner(wind, grad(u))
    assert_like_dolfinx(integrand * dx(degree=2), u)


def test_branches_and_functions_differ_from_lane_to_lane():
    mesh = square(5, "triangle")
    u, g = random_function(mesh), random_function(mesh, seed=1)
    inside = ufl.Or(ufl.And(u > 0.4, ufl.Not(g >= 0.6)), ufl.le(u, 0.3))
    terms = [
        ufl.conditional(inside, ufl.sqrt(u - 0.05) * u, 2.0),
        ufl.conditional(g > 0.5, ufl.ln(g - 0.5), 0.0) * u**2,  # NaN in the branch not taken.
        ufl.max_value(u, g) * ufl.min_value(u**2, 0.3),
        abs(u - g) ** 2.5 + ufl.sign(g - 0.5) * u**3,
        ufl.exp(u) * ufl.cos(g) + ufl.tanh(u) + ufl.erf(u) + ufl.atan2(u, g) + ufl.acos(u),
        ufl.CellDiameter(mesh) * u**2 / ufl.CellVolume(mesh),
    ]
    assert_like_dolfinx(sum(terms) * dx(degree=3), u)


@pytest.mark.parallel
def test_subdomains_rules_and_facets_in_one_form():
    mesh = square(6)
    u, cells = random_function(mesh), mesh.topology.index_map(2)
    every = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    regions = (3 * dolfinx.mesh.compute_midpoints(mesh, 2, every)[:, 0]).astype(np.int32)
    part = dx(subdomain_data=dolfinx.mesh.meshtags(mesh, 2, every, regions))
    energy = u**2 * part(0) + 2 * u**3 * part((0, 2)) + u**2 * part(7) + u**4 * part
    assert_like_dolfinx(energy + u**3 * part(scheme="vertex", degree=1) + u**2 * ufl.ds, u)
    assert_like_dolfinx(energy + ufl.avg(u) ** 2 * ufl.dS, u)


@pytest.mark.parallel
def test_blocked_and_mixed_functions():
    mesh = square(4, "triangle")
    u, P = random_function(mesh), basix.ufl.element
    parts = [P("Lagrange", "triangle", 2, shape=(2,)), P("DG", "triangle", 1)]
    mixed = random_function(mesh, basix.ufl.mixed_element(parts), 1)
    blocked = random_function(mesh, ("Lagrange", 1, (3,)), 2)
    w, p = ufl.split(mixed)
    energy = (inner(grad(w), grad(w)) * u**2 + p**2 * inner(blocked, blocked)) * dx(degree=3)
    for f in u, mixed, blocked:
        assert_like_dolfinx(energy, f, u)


@pytest.mark.parallel
def test_a_row_too_long_for_a_byte():
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    x = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    u = random_function(
        from_arrays("triangle", [(0, k + 1, (k + 1) % 300 + 1) for k in range(300)], x)
    )
    assert_like_dolfinx((inner(grad(u), grad(u)) + u**3) * dx, u)


def test_the_users_compiler_flags_reach_the_kernels():
    options = {"cffi_extra_compile_args": ["-O1", "--no-such-flag"]}
    problem = qvi.cases.thermoforming(square(4))
    again = qvi.Problem(problem.F, problem.u, bcs=problem.bcs, upper=0.3, jit_options=options)
    with pytest.raises(RuntimeError, match="no-such-flag"):
        qvi.solve(again)


@pytest.mark.slow
@pytest.mark.serial
def test_a_first_run_compiles_few_forms_and_a_second_none(tmp_path):
    """There are our loops, and six forms, which DOLFINx compiles too for its check."""
    script = (
        "from support import square; import dolfinx_qvi as qvi;"
        "qvi.solve(qvi.cases.thermoforming(square(8)))"
    )
    built = []
    for _ in range(2):
        run("-c", script, ranks=2, XDG_CACHE_HOME=str(tmp_path))
        built.append({(path, path.stat().st_mtime_ns) for path in tmp_path.rglob("*.so")})
    assert 0 < len(built[0]) <= 13 and built[0] == built[1]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("Lagrange", 1, (2,))),
        ("quadrilateral", ("Lagrange", 2, (5,))),
        ("hexahedron", ("Lagrange", 2, (3,))),
        ("tetrahedron", ("Lagrange", 2)),
    ],
)
def test_blocks_and_curved_cells_beside_facets(cell, element):
    mesh = curved(jittered(cell, 3))
    mesh.geometry.x[:, 0] += 0.2 * mesh.geometry.x[:, 1] ** 2
    u = random_function(mesh, element)
    entries = u if u.ufl_shape else ufl.as_vector([u])
    coupled = entries[0] ** 2 * entries[len(entries) - 1]
    assert_like_dolfinx(
        (inner(grad(u), grad(u)) + coupled) * dx(degree=2) + coupled * ufl.ds(degree=2), u
    )
