"""What a DOLFINx user would do without this package, and a verdict that needs DOLFINx alone."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import oracle
import ufl
from dolfinx import fem
from petsc4py import PETSc
from support import owned

SNES_VI = {
    "snes_type": "vinewtonrsls",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "snes_rtol": 0,
    "snes_atol": 1e-300,  # With 0, a residual of exactly zero is taken for a failure.
    "snes_stol": 1e-12,
    "snes_max_it": 300,
    "snes_max_funcs": 1000,
}
REASONS = PETSc.SNES.ConvergedReason


def highest(comm, values):
    return comm.allreduce(np.nan_to_num(np.abs(values), nan=np.inf).max(initial=0), MPI.MAX)


def _stiffness(matrix, x, fields, constraint=None):
    """The diagonal. A constraint's row has next to none, and is measured against its own terms."""
    diagonal, comm = matrix.getDiagonal(), matrix.comm.tompi4py()
    stiffness = np.abs(diagonal.array_r)
    if len(fields) > 1:
        for dofs in fields:
            diagonal.array_w[dofs] = highest(comm, x[dofs])
        sizes = diagonal.array_r.copy()
        matrix.diagonalScale(None, diagonal)
        starts, _, values = matrix.getValuesCSR()
        terms = np.maximum.reduceat(np.append(np.abs(values), 0), starts)[:-1]
        if constraint is not None:
            stiffness[fields[constraint]] = 0.0
        stiffness = np.where((stiffness == 0) & (sizes > 0), terms / (sizes + 1e-300), stiffness)
    diagonal.destroy()
    return stiffness


def defect(problem):
    """The largest complementarity residual: each row on its own scale, each field on its own."""
    comm, worst = problem.mesh.comm, 0.0
    for form, f, part in oracle.parts(problem):
        x, r = owned(f), oracle.residual(form)
        matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(ufl.derivative(form, f)))
        matrix.assemble()
        V = f.function_space
        subs = [V.sub(i) for i in range(V.num_sub_spaces * V.ufl_element().is_mixed)]
        fields = [np.intersect1d(W.dofmap.list, range(len(x))) for W in subs] or [slice(None)]
        stiffness = _stiffness(matrix, x, fields, getattr(problem, "constraint", None))
        matrix.destroy()
        with np.errstate(all="ignore"):
            alone = x - np.where(r == 0, 0, r / stiffness)
            error = x - oracle.projected(problem, part, f, alone, 1 / stiffness)
        for dofs in fields:
            if wrong := highest(comm, error[dofs]):
                size = highest(comm, x[dofs])
                worst = max(worst, wrong / size if 0 < size < 1e300 else np.inf)
    return worst


def snes_vi(problem, sweeps=60, steps=600):
    """SNES VI with LU on each equation, and fixed-point iteration around them if they couple.

    It gives up after so many sweeps, or after so many Newton steps in all.
    """
    comm, parts = problem.mesh.comm, list(oracle.parts(problem))
    options = SNES_VI | {"snes_vi_zero_tolerance": 1e-10 * getattr(problem, "unit", 1)}
    solvers = [
        dolfinx.fem.petsc.NonlinearProblem(
            form, f, bcs=list(part.bcs), petsc_options_prefix="peer_", petsc_options=options
        )
        for form, f, part in parts
    ]
    fixed = (isinstance(b, fem.Function | float | None) for b in (problem.lower, problem.upper))
    for _ in range(1 if problem.state is None and all(fixed) else sweeps):
        before = owned(problem.u).copy()
        for solver, (_, f, part) in zip(solvers, parts, strict=True):
            if steps <= 0 or not _solve(solver, problem, f, part):
                return
            steps -= solver.solver.getIterationNumber()
        if highest(comm, owned(problem.u) - before) <= 1e-11 * highest(comm, before):
            return


def _solve(solver, problem, f, part):
    bounds, last, comm = (f.copy(), f.copy()), owned(f).copy(), f.function_space.mesh.comm
    for bound, given, missing in zip(bounds, (part.lower, part.upper), (-1, 1), strict=True):
        values = oracle.nodal(given, problem.u, f, missing * np.inf)
        owned(bound)[:] = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
    if getattr(part, "contact", None):  # SNES VI can only take contact along an axis.
        rows, d, gap = oracle.contact_rows(problem)
        node, axis = np.nonzero(np.abs(d) > 1 - 1e-12)
        for bound, sign in zip(bounds, (-1, 1), strict=True):
            mine = d[node, axis] * sign > 0
            owned(bound)[rows[node, axis][mine]] = sign * gap[node][mine]
    solver.solver.setVariableBounds(*(bound.x.petsc_vec for bound in bounds))
    for bc in part.bcs:
        bc.set(f.x.array)

    def stop_if_still(snes, step, _):
        """From a warm start no relative tolerance can be met."""
        x = snes.getSolution().array_r
        if step and highest(comm, x - last) <= 1e-13 * highest(comm, x):
            snes.setConvergedReason(REASONS.CONVERGED_SNORM_RELATIVE)
        last[:] = x

    solver.solver.monitorCancel()
    solver.solver.setMonitor(stop_if_still)
    try:
        solver.solve()
    except PETSc.Error:
        return False
    # Its line search also fails once only rounding is left, so the defect decides.
    code = solver.solver.getConvergedReason()
    return code > 0 or code == REASONS.DIVERGED_LINE_SEARCH
