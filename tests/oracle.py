"""Checks that share no code with the package: DOLFINx's assembly, and SciPy's direct solves."""

import dolfinx
import numpy as np
import rules
import scipy.sparse.linalg
import ufl
from dolfinx import fem, la
from support import h1, owned

import dolfinx_qvi as qvi


def leaves(V):
    """The scalar subspaces."""
    subs = [V.sub(i) for i in range(V.num_sub_spaces)]
    return [leaf for W in subs for leaf in leaves(W)] if subs else [V]


def nodal(bound, u, f, missing):
    """A bound at the nodes of f."""
    values = np.full(len(f.x.array), float(missing))
    fill(values, bound, f.function_space, u)
    return values[: len(owned(f))]


def collapsed(V):
    if not len(V.component()):
        return V, slice(None)
    W, dofs = V.collapse()
    return W, np.ravel(dofs)


def fill(values, bound, V, u):
    if isinstance(bound, qvi.On):
        everywhere = values.copy()
        fill(everywhere, bound.bound, V, u)
        V.mesh.topology.create_connectivity(bound.dim, V.mesh.topology.dim)
        for W in leaves(V):
            dofs = fem.locate_dofs_topological(W, bound.dim, bound.entities)
            values[dofs] = everywhere[dofs]
    elif isinstance(bound, list) or (V.num_sub_spaces and not getattr(bound, "ufl_shape", ())):
        for i in range(V.num_sub_spaces):
            fill(values, bound[i] if isinstance(bound, list) else bound, V.sub(i), u)
    elif bound is not None:
        if callable(bound) and not hasattr(bound, "ufl_shape"):
            bound = bound(u)
        W, dofs = collapsed(V)
        g = fem.Function(W)
        if isinstance(bound, int | float):
            g.x.array[:] = bound
        elif isinstance(bound, fem.Function) and bound.function_space is V:
            g = bound
        elif isinstance(bound, fem.Function):
            g.interpolate(bound)
        else:
            g.interpolate(fem.Expression(bound, W.element.interpolation_points))
        values[dofs] = g.x.array


def contact_rows(problem):
    """For each owned node in contact its coefficients, its direction and its gap."""
    V, contact, mesh = problem.u.function_space, problem.contact, problem.mesh
    W, size = V.sub(0) if V.ufl_element().is_mixed else V, len(owned(problem.u))
    facets, dim = contact.facets, mesh.topology.dim - 1
    own, rows = collapsed(W)
    rows = np.arange(len(problem.u.x.array))[rows].reshape(-1, dim + 1)
    nodes = fem.locate_dofs_topological(own, dim, facets)
    gap, d = (fem.Function(own) for _ in range(2))
    fill(gap.x.array, contact.gap, own, problem.u)
    if contact.direction is None:  # The mean at the vertices, and linear between them.
        tags = dolfinx.mesh.meshtags(mesh, dim, np.sort(facets), 1)
        mean = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (dim + 1,))))
        n, v = ufl.FacetNormal(mesh), ufl.TestFunction(mean.function_space)
        owned(mean)[:] = residual(ufl.dot(n, v) * ufl.ds(1, subdomain_data=tags))
        mean.x.scatter_forward()
        d.interpolate(mean)
    else:
        fill(d.x.array, list(contact.direction), own, problem.u)
    nodes = nodes[rows[nodes, 0] < size]
    d = d.x.array.reshape(-1, dim + 1)[nodes]
    d = d / np.linalg.norm(d, axis=1)[:, None] if contact.direction is None else d
    return rows[nodes], d, gap.x.array[:: dim + 1][nodes]


def vector_nodes(problem):
    """For each owned node of u, or of its first part, its coefficients, its place and the state."""
    V = problem.u.function_space
    own, rows = collapsed(V.sub(0) if V.ufl_element().is_mixed else V)
    rows = np.arange(len(problem.u.x.array))[rows].reshape(-1, own.value_size)
    T, mine = fem.Function(own), rows[:, 0] < len(owned(problem.u))
    if problem.state:
        fill(T.x.array, problem.state.T, own, problem.u)
    return rows[mine], own.tabulate_dof_coordinates()[mine], T.x.array[:: own.value_size][mine]


def projected(problem, part, f, trial, compliance):
    """The admissible coefficients nearest to a trial, where each row gives way so much."""
    lower = nodal(part.lower, problem.u, f, -np.inf)
    upper = nodal(part.upper, problem.u, f, np.inf)
    held = boundary_values(f, part.bcs)
    goal = np.where(np.isnan(held), np.clip(trial, lower, upper), held)
    if hasattr(part, "rules"):
        rows, x, T = vector_nodes(problem)
        u, size = (
            owned(f)[rows],
            max(problem.mesh.comm.allgather(np.abs(owned(f)[rows]).max(initial=0))),
        )
        share = np.broadcast_to(compliance, trial.shape)[rows]
        moves = (trial[rows] - u) / share * share.min(axis=1, keepdims=True)
        limits = lower[rows], upper[rows], held[rows]
        goal[rows] = u - rules.unbalanced(part.rules, x, u, T, moves, *limits, size or 1.0)[:, None]
    elif getattr(part, "contact", None):
        rows, d, gap = contact_rows(problem)
        along = d * (np.isnan(held) * compliance)[rows]
        excess = np.maximum((goal[rows] * d).sum(axis=1) - gap, 0)
        goal[rows] -= along * (excess / np.maximum((along * d).sum(axis=1), 1e-300))[:, None]
    return goal


def residual(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def boundary_values(f, bcs):
    values = np.full(len(f.x.array), np.nan)
    for bc in bcs:
        bc.set(values)
    return values[: len(owned(f))]


def parts(problem):
    if state := problem.state:
        yield state.G, state.T, state
    yield problem.F, problem.u, problem


def assert_complementarity(problem, tolerance=1e-8):
    """U and the state are feasible, and their residuals only push away from touching bounds."""
    comm = problem.mesh.comm
    for form, f, part in parts(problem):
        x, r = owned(f), residual(form)
        matrix = fem.assemble_matrix(fem.form(ufl.derivative(form, f)))
        stiffness = max(comm.allgather(np.abs(matrix.data).max(initial=0)))
        error = x - projected(problem, part, f, x - r / stiffness, 1.0)
        size, worst = (max(comm.allgather(np.abs(a).max(initial=0))) for a in (x, error))
        assert worst <= tolerance * size


def solve_directly(form, f, part, u):
    """Primal-dual active-set Newton steps in one process, with the bounds held fixed."""
    lower, upper = nodal(part.lower, u, f, -np.inf), nodal(part.upper, u, f, np.inf)
    held, x = boundary_values(f, part.bcs), f.x.array
    forms = fem.form(form), fem.form(ufl.derivative(form, f))
    for _ in range(200):
        r, K = fem.assemble_vector(forms[0]).array, fem.assemble_matrix(forms[1]).to_scipy()
        trial = x - r / K.diagonal()
        target = np.where(np.isnan(held), np.clip(trial, lower, upper), held)
        free = np.isnan(held) & (target == trial)
        step = np.where(free, 0.0, target - x)
        step[free] = scipy.sparse.linalg.spsolve(K[free][:, free].tocsc(), -(r + K @ step)[free])
        x += step
        if np.abs(step).max() <= 1e-13 * np.abs(x).max():
            return
    raise AssertionError("the reference solve has not converged")


def true_residual(problem):
    """‖u − H(u)‖, in one process. It leaves H(u) in u."""
    before = problem.u.copy()
    for form, f, part in parts(problem):
        solve_directly(form, f, part, problem.u)
    before.x.array[:] -= problem.u.x.array
    return h1(before)
