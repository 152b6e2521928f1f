"""Subdomains and rules: both assemblers against single terms, and the check between them."""

import warnings
from contextlib import closing

import dolfinx
import numpy as np
import oracle
import pytest
import ufl
from dolfinx import fem
from support import WORLD, function, gathered, integral, owned, square, unit
from test_assembly import random_function
from ufl import dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler, PublicAssembler
from dolfinx_qvi._fem.bilinear import BilinearForm
from dolfinx_qvi._fem.cell_integrals import CellIntegral
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._runtime import notices

RULES = [{"degree": k} for k in (0, 1, 2, 3, 5)] + [{"scheme": "vertex", "degree": 1}]
TERMS = [
    lambda u, v, x: inner(u, u) * inner(grad(u), grad(v)),
    lambda u, v, x: ufl.exp(x[0]) * inner(u, u) * inner(u, v),
    lambda u, v, x: ufl.max_value(inner(u, u), 0.3) * inner(u.dx(0), v),
]


def stripes(mesh, dim, waves):
    """Tags from 1 to 3 for all local entities, ghosts included."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local = mesh.topology.index_map(dim)
    every = np.arange(local.size_local + local.num_ghosts, dtype=np.int32)
    phase = dolfinx.mesh.compute_midpoints(mesh, dim, every) @ waves
    return dolfinx.mesh.meshtags(mesh, dim, every, 1 + phase.astype(np.int32) % 3)


def random_form(seed):
    """A form as a user might write it, u, and its terms, each on one subdomain with its tags."""
    random = np.random.default_rng(seed)

    def pick(choices):
        return choices[random.integers(len(choices))]

    cell = pick(["interval", "triangle", "quadrilateral", "tetrahedron"])
    mesh = unit(cell, {"interval": pick([9, 3500]), "tetrahedron": 3}.get(cell, pick([5, 60])))
    u = random_function(mesh, ("Lagrange", pick([1, 2]), pick([None, (2,)])), seed)
    v, x, dim = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(mesh), mesh.topology.dim
    tags = {"dx": stripes(mesh, dim, 9 * random.random(3))}
    tags["ds"] = stripes(mesh, dim - 1, 9 * random.random(3))
    given = tags | pick([{}, {"dx": [(k, tags["dx"].find(k)) for k in (3, 1, 2)]}])
    form, terms, tagged = 0, [], set()
    for kind in "dx", "dx", pick(["dx", "ds"]), pick(["dx", "ds"]):
        where, term = pick(["everywhere", 1, 2, (1, 3)]), pick(TERMS)(u, v, x)
        rule = pick(RULES if kind == "dx" else RULES[:-1])
        bare = kind in tagged and pick([True, False])
        measure = ufl.Measure(kind, domain=mesh, subdomain_data=None if bare else given[kind])
        form += term * measure(where, **rule)
        tagged.add(kind)
        plain = ufl.Measure(kind, domain=mesh, subdomain_data=tags[kind])
        terms += [term * plain(k, **rule) for k in (where if where == (1, 3) else [where])]
    return form, u, terms


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_both_assemblers_give_the_sum_of_the_terms(seed):
    form, u, terms = random_form(seed)
    form, w = (
        symbolic.with_fixed_measures(form),
        random_function(u.function_space.mesh, u.ufl_element()),
    )
    residual = sum(map(oracle.residual, terms))
    product = sum(oracle.residual(ufl.derivative(term, u, w)) for term in terms)
    for kind in Assembler, PublicAssembler:
        with closing(Context(WORLD)) as context, warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            assembler, jacobian = kind(context, Compiler(), u), symbolic.derivative(form, u)
            compiled, matrix = assembler.compile(form), BilinearForm(assembler, jacobian).current()
            for found, expected in (
                (assembler.vector(compiled, u), residual),
                (matrix @ owned(w), product),
                (assembler.diagonal(jacobian, u), matrix.diagonal),
            ):
                size = WORLD.allreduce(np.abs(expected).max(initial=0), max)
                assert found == pytest.approx(expected, abs=1e-11 * size)
            assert bool(compiled.cells) == (kind is Assembler)


def halves(mesh):
    cells = mesh.topology.index_map(2)
    every = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 2, every)[:, 0] > 0.5
    return dolfinx.mesh.meshtags(mesh, 2, every, 1 + right.astype(np.int32))


def unknown(n=4):
    V = fem.functionspace(square(n, "triangle"), ("Lagrange", 1))
    return V.mesh, fem.Function(V), ufl.TestFunction(V)


@pytest.mark.parallel
@pytest.mark.parametrize("listed", [False, True])
def test_tags_that_only_the_load_carries_serve_the_jacobian_too(listed):
    """The list holds ghost cells. Testing with 1 shows that ∫u over the right half is 3/2."""
    mesh, u, v = unknown()
    tags = halves(mesh)
    load = 3 * v * dx(1, subdomain_data=[(k, tags.find(k)) for k in (1, 2)] if listed else tags)
    problem = qvi.Problem(inner(grad(u), grad(v)) * dx + u * v * dx(2) - load, u, upper=9.0)
    assert qvi.solve(problem).work.obstacle_steps <= 3 and qvi.verify(problem).passed
    x = ufl.SpatialCoordinate(mesh)[0]
    assert integral(ufl.conditional(x > 0.5, u, 0)) == pytest.approx(1.5)


@pytest.mark.parallel
def test_tags_that_say_nothing_of_the_subdomain_are_named():
    mesh, u, v = unknown()
    beyond, facets = 10**6 * (WORLD.rank == 0), stripes(mesh, 1, np.ones(3))
    two = u * v * dx(1, subdomain_data=halves(mesh)) + v * dx(2, subdomain_data=halves(mesh))
    for message, term in {
        r"dx\(2\), but the form has no tags": v * dx(2),
        r"ds\(1\), but the form has no tags": v * ufl.ds(1)
        + v * dx(1, subdomain_data=halves(mesh)),
        "several tags": two + v * dx(2),
        "of dimension 2": v * dx(1, subdomain_data=facets),
        "another mesh": v * dx(1, subdomain_data=halves(square(9, "triangle"))),
        "out of the range": v * dx(1, subdomain_data=[(1, np.array([beyond]))]),
        "range of the local": v * dx(1, subdomain_data=[(1, np.array([-1]))]),
    }.items():
        with pytest.raises(ValueError, match=message):
            qvi.Problem(u * v * dx + term, u)


def test_a_list_of_cells_that_changes_later_does_not_reach_the_loop():
    mesh, u, v = unknown()
    cells = halves(mesh).find(1).copy()
    with qvi.Solver(qvi.Problem(u * v * dx - v * dx(1, subdomain_data=[(1, cells)]), u)) as solver:
        cells[:] = 2**30
        assert integral(solver.solve().u) == pytest.approx(0.5)


def test_a_one_point_rule_beside_another_on_cells_and_on_facets():
    """Each rule is exact for its term, so the higher one must give the same."""
    answers = []
    for low in 1, 2:
        _, u, v = unknown()
        old = function(u.function_space, lambda x: 1 + x[0] ** 2)
        F = (u - old) * v * dx(degree=2) + u * inner(grad(u), grad(v)) * dx(degree=low)
        F += u * v * ufl.ds(degree=2) + u * v.dx(0) / 9 * ufl.ds(degree=low)
        u.x.array[:] = 1.0
        qvi.solve(problem := qvi.Problem(F, u, lower=0.1))
        assert qvi.verify(problem).passed
        answers.append(gathered(u))
    assert answers[0] == pytest.approx(answers[1], rel=1e-9)


def spoil(monkeypatch, name, when=lambda: True):
    """Let one of our loops count a millionth too much, on the last rank."""
    call = getattr(CellIntegral, name)

    def spoilt(self, *arguments):
        call(self, *arguments)
        if WORLD.rank == WORLD.size - 1 and when():
            arguments[0 if name == "add_to_vector" else 2][:] *= 1 + 1e-6
            arguments[0 if name == "add_to_vector" else 2][:] += 1e-6

    monkeypatch.setattr(CellIntegral, name, spoilt)
    monkeypatch.setattr(notices, "_told", set())


@pytest.mark.parallel
@pytest.mark.parametrize("n", [12, 100])
@pytest.mark.parametrize("name", ["add_to_vector", "add_to_matrix"])
def test_a_loop_that_is_wrong_gives_way(name, n, monkeypatch):
    expected = qvi.solve(qvi.cases.thermoforming(square(n)))
    spoil(monkeypatch, name)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", UserWarning)
        result = qvi.solve(qvi.cases.thermoforming(square(n)))
    assert gathered(result.u) == pytest.approx(gathered(expected.u), abs=1e-10)
    assert result.iterations == expected.iterations
    (notice,) = WORLD.allreduce([str(w.message) for w in told if w.category is UserWarning])
    assert "assembled a form differently" in notice


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:dolfinx_qvi uses the public calls")
def test_so_does_one_that_is_right_at_the_start_or_wrong_on_the_diagonal(monkeypatch):
    _, u, v = unknown()
    spoil(monkeypatch, "add_to_vector", when=u.x.array.any)
    qvi.solve(qvi.Problem((u + u**3 - 2) * v * dx, u))
    assert gathered(u) == pytest.approx(1.0, rel=1e-10)
    with closing(Context(WORLD)) as context:
        mass = ufl.TrialFunction(u.function_space) * v * dx
        diagonal = Assembler(context, Compiler(), u).diagonal(mass, u)
    assert WORLD.allreduce(diagonal.sum()) == pytest.approx(0.5, rel=1e-12)


def test_verify_uses_none_of_our_loops(monkeypatch):
    qvi.solve(problem := qvi.cases.thermoforming(square(12)))
    monkeypatch.setattr(CellIntegral, "__init__", None)
    monkeypatch.setattr("dolfinx_qvi._fem.assembly.Pattern", None)
    assert qvi.verify(problem).passed
