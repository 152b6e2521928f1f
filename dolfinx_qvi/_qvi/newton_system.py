"""The Newton system for (δu, ξ, μ).

With Π the projector onto the free directions, which for bounds is the mask χ of the free nodes,
D the bound's derivative, and J and C those of the state equation, it is

    [ I   −D    −Π  ] [δu]   [H(u) − u]
    [ C    J     0  ] [ξ ] = [    0   ]
    [ 0   ΠKD   ΠKΠ ] [μ ]   [    0   ]

for thermoforming. In general each solution map adds one unknown and one row by the chain rule.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.derivative import Derivative
from dolfinx_qvi._linear.blocks import BlockSolver, is_large
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.krylov import BEST_RTOL
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, length, seeded

_FIELDS = {"u": "du", "state": "xi", "obstacle": "mu"}
_ADJOINT_ERROR = 1e-4  # Beyond this, an optimiser would take a gradient's error for a slope.
_WEAK = 0.2  # With a G_H this small, sweeps converge about as fast as GMRES.
# The KSP's norm makes this light of an error in one layer of nodes, which is large in H¹.
_THIN = 0.03

# A linear combination of the system's unknowns, by their position.
_Combination = dict[int, Operator]


def _combine(*terms: tuple[Operator, _Combination]) -> _Combination:
    total: _Combination = {}
    for operator, combination in terms:
        for j, block in combination.items():
            total[j] = total.get(j, Operator()) + operator @ block
    return {j: block for j, block in total.items() if block}


def _value(combination: _Combination, fields: Sequence[Array], size: int) -> Array:
    return sum((block(fields[j]) for j, block in combination.items()), np.zeros(size))


class NewtonSystem:
    """The derivative of H, from those of the "state" map (if any) and the "obstacle" map.

    Args:
        context: The solver's context.
        derivatives: Those of the maps, in the order of evaluation.
        step: Receives δu and the change of the state from a corrected solve, for warm starts.
    """

    def __init__(
        self, context: Context, derivatives: Mapping[str, Derivative], step: list[Array]
    ) -> None:
        self._context, self.derivatives = context, derivatives
        self._solvers = [d.solver for d in derivatives.values()]
        self._sizes = [
            len(derivatives["obstacle"].defect),
            *(len(d.defect) for d in derivatives.values()),
        ]
        self._names = [_FIELDS[name] for name in ("u", *derivatives)]
        self._changes: dict[str, _Combination] = {"u": {0: Operator.of()}}
        self._rows: dict[int, _Combination] = {}
        self._step = step
        for i, (name, d) in enumerate(derivatives.items(), start=1):
            tests, K = d.solver.free.tests.operator, Operator.of(d.solver.matrix)
            lift = _combine(*((op, self._changes[key]) for key, op in d.lift.items()))
            coupling = _combine(*((op, self._changes[key]) for key, op in d.coupling.items()))
            self._rows[i] = _combine((tests @ K, lift), (tests, coupling))
            self._changes[name] = lift | {i: d.solver.free.operator}

    @cached_property
    def is_lean(self) -> bool:
        """Whether to spare the memory of a Krylov basis, because sweeps will do as well.

        That takes a large system and a weak coupling, which one sweep on a smooth field measures.
        On algebraic levels, the cycles for a vector or a quadratic u are too weak to do alone.
        """
        comm, solvers = self._context.comm, self._solvers
        strategy = solvers[-1].strategy
        if not is_large(comm, self._sizes) or not (strategy.plain or strategy.hierarchy.geometric):
            return False
        fields = [np.ones(self._sizes[0])]
        for i, solver in enumerate(solvers, start=1):
            fields.append(-solver.precondition(_value(self._rows[i], fields, self._sizes[i])))
        image = _value(self._changes["obstacle"], fields, self._sizes[0])
        return length(comm, image) < _WEAK * length(comm, fields[0])

    def apply(self, h: Array, *, corrected: bool = False) -> Array:
        """G_H h, by forward substitution."""
        with self._context.meter.phase("newton"):
            fields = [h]
            for i, d in enumerate(self.derivatives.values(), start=1):
                b = _value(self._rows[i], fields, self._sizes[i])
                fields.append(-d.solver.solve_tested(b - d.defect if corrected else b, BEST_RTOL))
            return _value(self._changes["obstacle"], fields, len(h))

    def solve(
        self, rhs: Array, rtol: float, *, weight: float = 1.0, corrected: bool = False
    ) -> Array:
        """Solve δu − weight·G_H δu = rhs."""
        defects = [d.defect if corrected else 0 * d.defect for d in self.derivatives.values()]
        rtol *= _THIN if self.derivatives["obstacle"].thin else 1.0
        fields = self._solve([rhs, *defects], rtol, weight)
        if corrected and "state" in self._changes:
            self._step[:] = self._moves(fields)
        return fields[0]

    def response(self, rhs: Array, defects: Sequence[Array], rtol: float) -> list[Array]:
        """δu and the change of any state, for other defects of the maps than their own."""
        free = [
            solver.free.tests @ defect
            for solver, defect in zip(self._solvers, defects, strict=True)
        ]
        return self._moves(self._solve([rhs, *free], rtol, 1.0))

    def correction(self, lifts: Sequence[Array], left: Sequence[Array], rtol: float) -> list[Array]:
        """The moves of u and any state that make these lifts, and take out these residuals.

        All three come in the order of the unknowns.
        """
        d, lift, residual = self.derivatives["obstacle"], lifts[0], left[0]
        defects = []
        if state := self.derivatives.get("state"):
            defects.append(-left[1] - state.solver.matrix @ lifts[1])
            if d.lift.get("state"):
                lift = lift + d.lift["state"](lifts[1])
            if d.coupling.get("state"):
                residual = residual + d.coupling["state"](lifts[1])
        defects.append(-residual - d.solver.matrix @ lift)
        if not (state or any(d.lift.values()) or any(d.coupling.values())):
            return [lift + d.solver.solve(defects[0], rtol)]
        du, *others = self.response(lift, defects, rtol)
        return [du, *(dT + lifts[1] for dT in others)]

    def _solve(self, rhs: list[Array], rtol: float, weight: float) -> list[Array]:
        with self._context.meter.phase("newton"):
            blocks = self._blocks(weight)
            system = BlockSolver(
                self._context, "newton_", self._names, blocks, self._solvers, self._sizes
            )
            return system.solve(rhs, self._scales(), rtol, sweeps=self.is_lean)

    def _moves(self, fields: list[Array]) -> list[Array]:
        if "state" not in self._changes:
            return fields[:1]
        return [fields[0], _value(self._changes["state"], fields, self._sizes[1])]

    def solve_adjoint(self, by_u: Array, by_state: Array | None, rtol: float) -> dict[str, Array]:
        """The adjoint unknown of each row, for a functional with these partial derivatives.

        The first is under "u"; the others, which lie in the free directions, under their maps.
        """
        rhs = [by_u, *(np.zeros(size) for size in self._sizes[1:])]
        if by_state is not None:
            for j, block in self._changes["state"].items():
                rhs[j] = rhs[j] + block.transposed()(by_state)
        # Transposed, the information flows from δu to μ to ξ.
        order = [0, *range(len(rhs) - 1, 0, -1)]
        blocks = {
            (order.index(j), order.index(i)): block.transposed()
            for (i, j), block in self._blocks(1.0).items()
        }
        solvers = [self._solvers[i - 1].transposed() for i in order[1:]]
        try:
            names, sizes = [self._names[i] for i in order], [self._sizes[i] for i in order]
            rhs = [rhs[i] for i in order]
            system = BlockSolver(self._context, "adjoint_", names, blocks, solvers, sizes)
            scales = system.magnitudes(rhs)
            fields = system.solve(rhs, scales, rtol)
            if not (error := system.error(rhs, fields, scales)) <= _ADJOINT_ERROR:
                prefix = f"-{self._context.options.prefix}adjoint_"
                raise StepFailure(
                    "inner_solver", f"its KSP ({prefix}) left an error of {error:.1e}"
                )
        finally:
            for solver in solvers:
                if solver not in self._solvers:
                    solver.release()
        adjoint = {"u": fields[0]}
        for i, (name, d) in enumerate(self.derivatives.items(), start=1):
            adjoint[name] = d.solver.free.tests.transposed() @ fields[order.index(i)]
        return adjoint

    def _blocks(self, weight: float) -> dict[tuple[int, int], Operator]:
        rows = {
            0: {j: -1.0 * block for j, block in self._changes["obstacle"].items()},
            **self._rows,
        }
        blocks = {
            (i, j): (weight if j == 0 else 1.0) * block
            for i, row in rows.items()
            for j, block in row.items()
        }
        blocks[0, 0] = Operator.of() + blocks.get((0, 0), Operator())
        return blocks

    def _scales(self) -> list[float]:
        """Measure ξ by its effect on H(u), so that the state's units do not matter."""
        scales = [1.0] * len(self._sizes)
        if "state" in self.derivatives:
            comm, d = self._context.comm, self.derivatives["obstacle"]
            probe, effect = 0.5 + seeded(comm).random(self._sizes[1]), 0.0
            if d.lift.get("state"):
                effect += length(comm, d.lift["state"](probe))
            if d.coupling.get("state"):
                effect += length(
                    comm, d.solver.precondition(d.solver.free.tests @ d.coupling["state"](probe))
                )
            if effect > 0:
                scales[1] = length(comm, probe) / effect
        return scales
