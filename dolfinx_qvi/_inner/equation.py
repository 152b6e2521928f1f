"""A residual form with its Dirichlet conditions, as arrays and matrices."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler, Compiled, boundary_values_of
from dolfinx_qvi._fem.bilinear import BilinearForm
from dolfinx_qvi._fem.bodies import is_a_body
from dolfinx_qvi._fem.components import Part, displacement
from dolfinx_qvi._fem.modes import rigid_motions
from dolfinx_qvi._fem.spaces import coefficients_of, fields_of, load, owned_size
from dolfinx_qvi._inner.floating import Floating
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, count, largest, seeded

# Far enough from a point without a derivative to get past rounding, and near enough to spoil no
# more than the last half of the digits of a Newton step.
_ASIDE = 1e-8


class Equation:
    """The form's residual and derivatives, in its unknown and in the named ``inputs``.

    Its ``jacobian`` may be given. Unless ``is_body`` says whether the unknown has a displacement,
    that follows from the form.

    Attributes:
        fixed: The Dirichlet nodes.
        displacement: That part of the unknown, if it has one.
        body: Its coefficients.
        linear: Whether the residual is affine in the unknown.
        fields: The coefficients of each part of the unknown that may have its own units.
    """

    def __init__(
        self,
        name: str,
        form: ufl.Form,
        unknown: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        inputs: Mapping[str, fem.Function],
        assembler: Assembler,
        jacobian: ufl.Form | None = None,
        is_body: bool | None = None,
    ) -> None:
        self.name, self.unknown, self.assembler = name, unknown, assembler
        self.comm, self.fields = assembler.context.comm, fields_of(unknown.function_space)
        self.inputs = {key: f for key, f in inputs.items() if symbolic.contains(form, f)}
        with assembler.context.meter.phase("compilation"):
            self.form = symbolic.with_fixed_measures(form)
            if jacobian is None:
                jacobian = symbolic.derivative(self.form, unknown)
        if jacobian is None:
            raise ValueError(f"the {name} equation's derivative by its unknown is zero")
        self.linear = not symbolic.contains(jacobian, unknown) and not symbolic.under(
            form, ufl.classes.Condition, unknown
        )
        self.jacobian_form = jacobian
        self.displacement = body = self._displacement(is_body)
        self.body: Array | slice | None = None
        if body is not None:
            self.body = coefficients_of(body) if body.path else slice(None)
        self._floating: tuple[int, Floating] | None = None
        self._curvature: BlockDiagonal | None = None
        self._bent_at: Array | None = None
        self._turned: tuple[int, Floating] | None = None
        self._residual = assembler.compile(self.form)
        self.bcs = bcs
        self._mass = -1, np.empty(0)
        self.fixed = np.zeros(owned_size(unknown.function_space), dtype=bool)
        for bc in bcs:
            dofs, ghosts_start = bc.dof_indices()
            self.fixed[dofs[:ghosts_start]] = True

    def _displacement(self, is_body: bool | None) -> Part | None:
        field = displacement(self.unknown.function_space)
        if field is not None and is_body is None:
            is_body = is_a_body(self.jacobian_form, self.unknown, field)
        return field if is_body else None

    def rigid_motions(self, part: Part | None = None, *, deformed: bool = False) -> Iterator[Array]:
        """Those that a part of the unknown might have, or all of it."""
        part = part or Part.whole(self.unknown.function_space)
        return rigid_motions(self.unknown, part, self.displacement, deformed=deformed)

    @cached_property
    def jacobian(self) -> BilinearForm:
        """The derivative by the unknown, which is compiled when it is first needed."""
        return BilinearForm(self.assembler, self.jacobian_form)

    def diagonal(self) -> Array:
        """About the Jacobian's diagonal at the unknown's present values, without its matrix."""
        return self.assembler.diagonal(self.jacobian_form, self.unknown)

    @property
    def mass(self) -> Array:
        """The lumped mass of each node, or 0 in a component that cannot be bounded."""
        if self._mass[0] != self.assembler.geometry_version:
            self._mass = self.assembler.geometry_version, self.assembler.lumped_mass(self.unknown)
        return self._mass[1]

    @property
    def floating(self) -> Floating:
        """The rigid motions that the Dirichlet conditions allow."""
        version = self.assembler.geometry_version
        if self._floating is None or self._floating[0] != version:
            self._floating, self._turned = (version, self._free_motions(deformed=False)), None
        plain = self._floating[1]
        if self.linear or self.body is None or not plain or not self.jacobian.matrix.version:
            return plain
        matrix = self.jacobian.matrix
        if self._turned is None or self._turned[0] != matrix.version:
            self._turned = (
                matrix.version,
                plain.or_deformed(self._free_motions(deformed=True), matrix),
            )
        return self._turned[1]

    def _free_motions(self, *, deformed: bool) -> Floating:
        fields = Part.whole(self.unknown.function_space).fields()
        motions = (self.rigid_motions(field, deformed=deformed) for field in fields)
        return Floating(self.comm, motions, self.fixed)

    @cached_property
    def translations(self) -> Floating:
        """Those of its rigid motions that turn nothing, if no way along them changes the form."""
        body, motions = self.displacement, []
        if body is not None and symbolic.holds_only_slopes(self.form, self.unknown, body):
            motions = [*islice(self.rigid_motions(body), len(body.parts))]
        return Floating(self.comm, [motions], self.fixed)

    def curve(self, curvature: BlockDiagonal | None) -> None:
        """From now on add this stiffness of curved constraints to the Jacobian. Collective."""
        self._curvature = curvature
        self.jacobian.add(curvature.blocks if curvature else ())

    @contextmanager
    def bent(self, curvature: BlockDiagonal | None, x: Array) -> Iterator[None]:
        """As :meth:`curve`. Within the block, the residual also has its force since x."""
        self.curve(curvature)
        self._bent_at = x
        try:
            yield
        finally:
            self._bent_at = None

    def load(self, x: Array) -> None:
        """Put x into the unknown."""
        load(self.unknown, x)

    def sizes(self, x: Array) -> list[float]:
        """The largest magnitude in each field."""
        return [largest(self.comm, np.abs(x[field])) for field in self.fields]

    def spread(self, by_field: Sequence[float]) -> Array:
        """Give each coefficient the number of its field. The array may be read-only."""
        if len(by_field) == 1:
            return np.broadcast_to(float(by_field[0]), len(self.fixed))
        values = np.empty(len(self.fixed))
        for field, value in zip(self.fields, by_field, strict=True):
            values[field] = value
        return values

    def with_boundary_values(self, x: Array) -> Array:
        """A copy of x that satisfies the Dirichlet conditions."""
        padded = np.zeros(len(self.unknown.x.array))
        padded[: len(x)] = x
        for bc in self.bcs:
            bc.set(padded)
        return padded[: len(x)]

    def boundary_data(self) -> Iterator[Array]:
        """The values of the functions and constants that the Dirichlet conditions read."""
        for bc in self.bcs:
            yield boundary_values_of(bc)

    def residual(self, x: Array) -> Array:
        """The finite residual at x, Dirichlet rows included. Leaves x in the unknown."""
        r = self.unchecked_residual(x)
        if count(self.comm, ~np.isfinite(r)):
            raise StepFailure(
                "not_finite", f"the {self.name} equation's residual is NaN or infinite"
            )
        return r

    def unchecked_residual(self, x: Array) -> Array:
        """The same, finite or not."""
        self.load(x)
        self.assembler.context.meter.work.vector_assemblies += 1
        r = self.assembler.vector(self._residual, self.unknown)
        if self._curvature and self._bent_at is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                r += self._curvature @ (x - self._bent_at)
        return r

    def doubt_assembly(self) -> None:
        """Have DOLFINx check the next residual and Jacobian. At a start, terms may be zero."""
        self._residual.doubted = True
        self.jacobian.doubt()

    def update_jacobian(self, x: Array) -> Matrix:
        """Bring the Jacobian up to date at x. Leaves x in the unknown.

        Where it is not defined, as for |∇u| on a flat cell, that at a point nearby serves.
        """
        for side in (0, 1, -1):
            self.load(x + side * self._aside(x) if side else x)
            matrix = self.jacobian.current()
            if side:
                self.load(x)
            if not count(self.comm, ~np.isfinite(matrix.diagonal)):
                return matrix
        raise StepFailure("not_finite", f"the {self.name} equation's Jacobian is NaN or infinite")

    def jacobian_times(self, step: Array) -> Array:
        """The product with the Jacobian at the unknown's present values, by the form itself."""
        direction, form = self._product
        load(direction, step)
        product = self.assembler.vector(form, direction)
        return product + self._curvature @ step if self._curvature else product

    @cached_property
    def _product(self) -> tuple[fem.Function, Compiled]:
        direction, trial = self.unknown.copy(), self.jacobian_form.arguments()[1]
        return direction, self.assembler.compile(
            ufl.replace(self.jacobian_form, {trial: direction})
        )

    def _aside(self, x: Array) -> Array:
        sizes = self.spread([size or 1.0 for size in self.sizes(x)])
        return _ASIDE * sizes * (1 + seeded(self.comm).random(len(x)))

    def coupling(self, name: str) -> Operator:
        """The residual's derivative by one input, at the present values."""
        matrix = self.coupling_matrix(name)
        return Operator() if matrix is None else Operator.of(matrix)

    def coupling_matrix(self, name: str) -> Matrix | None:
        """Its matrix, or ``None`` if it vanishes."""
        form = self._couplings.get(name)
        return form.current() if form else None

    @cached_property
    def _couplings(self) -> dict[str, BilinearForm]:
        forms = {name: symbolic.derivative(self.form, f) for name, f in self.inputs.items()}
        return {
            name: BilinearForm(self.assembler, form)
            for name, form in forms.items()
            if form is not None
        }
