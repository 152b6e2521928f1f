"""A residual form with its Dirichlet conditions, as arrays and matrices."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler, BilinearForm
from dolfinx_qvi._fem.spaces import load, owned_size
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, count


class Equation:
    """The form's residual and derivatives, in its unknown and in the named ``inputs``.

    Attributes:
        fixed: The Dirichlet nodes.
        linear: Whether the residual is affine in the unknown.
    """

    def __init__(
        self,
        name: str,
        form: ufl.Form,
        unknown: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        inputs: Mapping[str, fem.Function],
        assembler: Assembler,
    ) -> None:
        self.name, self.unknown, self.assembler = name, unknown, assembler
        self.inputs = {key: f for key, f in inputs.items() if symbolic.contains(form, f)}
        with assembler.context.meter.phase("compilation"):
            self.form = symbolic.with_fixed_quadrature(form)
            jacobian = symbolic.derivative(self.form, unknown)
        if jacobian is None:
            raise ValueError(f"the {name} equation's derivative by its unknown is zero")
        self.linear = not symbolic.contains(jacobian, unknown) and not symbolic.under(
            form, ufl.classes.Condition, unknown
        )
        self.jacobian = BilinearForm(assembler, jacobian)
        self._residual = assembler.compile(self.form)
        self._bcs = bcs
        self._mass = -1, np.empty(0)
        self.fixed = np.zeros(owned_size(unknown.function_space), dtype=bool)
        for bc in bcs:
            dofs, ghosts_start = bc.dof_indices()
            self.fixed[dofs[:ghosts_start]] = True

    @property
    def mass(self) -> Array:
        """The lumped mass of each node, for an unknown in P1 or Q1."""
        if self._mass[0] != self.assembler.geometry_version:
            self._mass = self.assembler.geometry_version, self.assembler.lumped_mass(self.unknown)
        return self._mass[1]

    def with_boundary_values(self, x: Array) -> Array:
        """A copy of x that satisfies the Dirichlet conditions."""
        padded = np.zeros(len(self.unknown.x.array))
        padded[: len(x)] = x
        for bc in self._bcs:
            bc.set(padded)
        return padded[: len(x)]

    def residual(self, x: Array) -> Array:
        """The residual at x, Dirichlet rows included. Leaves x in the unknown."""
        load(self.unknown, x)
        context = self.assembler.context
        context.meter.work.vector_assemblies += 1
        r = self.assembler.vector(self._residual, self.unknown)
        if count(context.comm, ~np.isfinite(r)):
            raise StepFailure(
                "not_finite", f"the {self.name} equation's residual is NaN or infinite"
            )
        return r

    def update_jacobian(self, x: Array) -> Matrix:
        """Bring the Jacobian up to date at x. Leaves x in the unknown."""
        load(self.unknown, x)
        matrix = self.jacobian.current()
        if count(matrix.context.comm, ~np.isfinite(matrix.diagonal)):
            raise StepFailure(
                "not_finite", f"the {self.name} equation's Jacobian is NaN or infinite"
            )
        return matrix

    def coupling(self, name: str) -> Operator:
        """The residual's derivative by one input, at the present values."""
        form = self._couplings.get(name)
        return Operator.of(form.current()) if form else Operator()

    @cached_property
    def _couplings(self) -> dict[str, BilinearForm]:
        forms = {name: symbolic.derivative(self.form, f) for name, f in self.inputs.items()}
        return {
            name: BilinearForm(self.assembler, form)
            for name, form in forms.items()
            if form is not None
        }
