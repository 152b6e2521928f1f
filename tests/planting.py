"""Errors of a known size, to plant in a solution and show to the judge."""

import basix
import numpy as np
import oracle
from peer import highest
from support import owned

import dolfinx_qvi as qvi

KINDS = "rough", "smooth", "scaled"


def fields(f):
    """The owned coefficients of each part that has its own units."""
    V = f.function_space
    subs = [V.sub(i) for i in range(V.num_sub_spaces * V.ufl_element().is_mixed)]
    rows = np.arange(len(owned(f)))
    return [np.intersect1d(W.dofmap.list, rows) for W in subs] or [rows]


def wave(f, random):
    """A smooth function in each Lagrange component, which is no rigid motion."""
    V, g = f.function_space, f.copy()
    x = V.mesh.geometry.x
    extent = np.ptp(np.concatenate(V.mesh.comm.allgather(x)), axis=0).max()
    for W in oracle.leaves(V):
        own, dofs = oracle.collapsed(W)
        k, phase = random.uniform(2, 6, 3) / extent, random.uniform(0, 7)
        if own.ufl_element().element_family == basix.ElementFamily.P:
            g.x.array[dofs] = np.sin(own.tabulate_dof_coordinates() @ k + phase)
    return owned(g)


def judged(problem, kind, seed, size=1e-5):
    """The certificate with an error in one field, off its Dirichlet nodes. None if it is zero."""
    random, comm = np.random.default_rng(seed), problem.mesh.comm
    choices = [(f, part, dofs) for _, f, part in oracle.parts(problem) for dofs in fields(f)]
    f, part, dofs = choices[random.integers(len(choices))]
    shape = wave(f, random) if kind == "smooth" else owned(f).copy()
    if kind == "rough":
        shape = np.random.default_rng([seed, comm.rank]).uniform(-1, 1, len(shape))
    shape = (shape * np.isnan(oracle.boundary_values(f, part.bcs)))[dofs]
    largest, peak, kept = highest(comm, owned(f)[dofs]), highest(comm, shape), f.x.array.copy()
    if not (largest and peak):
        return None
    owned(f)[dofs] += size * largest / peak * shape
    f.x.scatter_forward()
    certificate = qvi.verify(problem)
    f.x.array[:] = kept
    return certificate
