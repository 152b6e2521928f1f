"""The data that a problem holds only as values on its mesh, and that another mesh would change."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import NO_BOUND, is_map, leaves
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part, components
from dolfinx_qvi._fem.integrands import Translator
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.spaces import function_like, owned, owned_cell_count, storage_of
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, largest


class SampledData(NamedTuple):
    """Those of a problem, in an order that is the same on every mesh.

    Attributes:
        unexplained: The functions of which the estimate knows only the values. Among them are
            samples of the data in any integral or bound that it cannot evaluate between the points
            of a rule.
        known: Those that a model has interpolated from a callable, which the estimate calls anew.
        derived: Dirichlet values, with NaN at the free nodes, and the values of any maps.
        has_samples: Whether there are any such samples.
    """

    unexplained: list[fem.Function]
    known: list[fem.Function]
    derived: list[fem.Function]
    has_samples: bool

    @classmethod
    def of(cls, problem: Problem, coarser: "SampledData | None" = None) -> "SampledData":
        """Those on a ``coarser`` mesh tell whether samples are worth looking for. Collective."""
        statement = Statement(problem)
        notes, given = statement.notes, [*statement.expressions().values()]
        given += [own.source.expression for own in notes.interpolants]
        others = [*statement.unknowns, notes.frozen_u]
        others += [own.function for own in notes.interpolants]
        functions = [
            f
            for f in dict.fromkeys(symbolic.data_of(given))
            if isinstance(f, fem.Function) and f.function_space.mesh is problem.mesh
            if not any(own is not None and storage_of(f) == storage_of(own) for own in others)
        ]
        unexplained = [f for f in functions if f not in notes.sampled]
        known = [f for f in functions if f in notes.sampled]
        may_have = coarser is None or coarser.has_samples
        samples = _untranslatable(problem, leaves(given)) if may_have else []
        return cls(unexplained + samples, known, _derived(problem), bool(samples))

    @property
    def every(self) -> list[fem.Function]:
        return [*self.unexplained, *self.known, *self.derived]


def _untranslatable(problem: Problem, given: list[Any]) -> list[fem.Function]:
    mesh, compiler = problem.mesh, Statement(problem).notes.compiler
    translator, data = Translator(mesh, compiler, Statement(problem).unknowns), []
    for item in given:
        for own in item.integrals() if isinstance(item, ufl.Form) else [item]:
            e = own.integrand() if isinstance(own, ufl.Integral) else own
            found = symbolic.functions_of_x(e) if symbolic.is_ufl(e) else []
            if found and not (e.ufl_shape or translator.translates(own)):
                data += found
    if not data:
        return []
    blank = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    values = (nodal_values(e, blank, compiler, "a datum") for e in dict.fromkeys(data))
    return [function_like(blank, np.where(np.isfinite(x), x, 0.0), "samples") for x in values]


def _derived(problem: Problem) -> list[fem.Function]:
    found, conditions = [], (problem.bcs, problem.state.bcs if problem.state else ())
    for unknown, bcs in zip(Statement(problem).unknowns, conditions, strict=False):
        if any(hasattr(bc.g, "x") for bc in bcs):
            values = function_like(unknown, np.nan, "Dirichlet values")
            for bc in bcs:
                bc.set(values.x.array)
            values.x.scatter_forward()
            found.append(values)
    bounds: list[Any] = leaves(list(Statement(problem).expressions().values()))
    for bound in filter(is_map, bounds):
        # A map of u has the features of u, so it gets one without any.
        flat = function_like(problem.u, 0.0, problem.u.name)
        try:
            with collective(problem.mesh.comm), np.errstate(all="ignore"):
                value = bound(flat)
        except Exception:  # It need not accept that.
            continue
        if isinstance(value, fem.Function) and value.function_space.mesh is problem.mesh:
            found.append(value.copy())
    return found


def by_cell(functions: list[fem.Function]) -> list[tuple[Part, Array]]:
    """Each Lagrange component, with its values in each owned cell. Collective.

    The lack of a bound counts as a value beyond all others.
    """
    found = []
    for f in functions:
        mesh, sizes = f.function_space.mesh, np.abs(owned(f))
        beyond = 2 * largest(mesh.comm, sizes[sizes < NO_BOUND]) or 1.0
        for part in components(f.function_space):
            if part.is_lagrange:
                values = f.x.array[part.dofs(slice(owned_cell_count(mesh)))]
                found.append((part, values.clip(-beyond, beyond)))
    return found
