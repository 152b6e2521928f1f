"""The problem on one mesh of a nested or adaptive solve, and what it has from the one before."""

import gc
from itertools import zip_longest
from typing import Any

from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_qvi._constraints.law import sides_of
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.modes import linear_embedding
from dolfinx_qvi._fem.spaces import (
    function_like,
    global_size,
    load,
    owned,
    owned_cell_count,
    same_layout,
)
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._mesh.tags import Tags
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.solver import CoarseSolver, Solver
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.work import Meter
from dolfinx_qvi._studies.factory import MakeProblem, problem_on

_WORTH_COLLECTING = 50_000  # From so many unknowns, a collection is quick beside the solve.


class Stage:
    """Creating it is collective.

    Attributes:
        problem: The user's.
        unknowns: Its u and any state.
        sides: For each of those, −1 or 1 where it is held, once that is known.
        tags: Those that it was given.
        meter: That of the whole solve.
        has_finer: Whether a stage on a finer mesh has been made from it.
        prolongators: For its solver, if they are kept.
    """

    def __init__(self, make_problem: MakeProblem, mesh: Mesh, tags: Tags, meter: Meter) -> None:
        self._make_problem, self.tags, self.meter = make_problem, tags, meter
        self.has_finer = False
        self.prolongators: dict[str, list[PETSc.Mat]] = {}
        with meter.phase("problem"):
            self.problem = problem_on(mesh, tags, make_problem)
        self.unknowns = Statement(self.problem).unknowns
        self.sides: list[fem.Function] = []

    @property
    def size(self) -> int:
        """The unknowns of u."""
        return global_size(self.problem.u.function_space)

    def solver(self, options: dict[str, Any], *, rough: bool = False) -> Solver:
        """One for its problem. The answer of a ``rough`` one is only the start on the next mesh."""
        if self.size > _WORTH_COLLECTING:
            gc.collect()  # Reference cycles would keep the coarser meshes.
        kind = CoarseSolver if rough else Solver
        return kind(self.problem, **options, prolongators=self.prolongators)

    def again(self) -> "Stage":
        """Another on the same mesh, with the same u and state."""
        new = Stage(self._make_problem, self.problem.mesh, self.tags, self.meter)
        for old, own in zip(self.unknowns, new.unknowns, strict=True):
            load(own, owned(old))
        return new

    def refined(
        self,
        refinement: Refinement | None = None,
        *,
        carries: bool = True,
        levels: Context | None = None,
    ) -> "Stage":
        """That on a finer mesh, which by default halves each edge.

        Args:
            refinement: Leads to that mesh.
            carries: Whether it gets u, the state and their contact sets, or has the user's guess.
            levels: If given, it gets prolongators too, which this context owns.
        """
        with self.meter.phase("refinement"):
            refinement = refinement or Refinement(self.problem.mesh)
            self.has_finer, tags = True, refinement.all_tags(self.tags)
        new = Stage(self._make_problem, refinement.mesh, tags, self.meter)
        with self.meter.phase("transfer"):
            matrices = self._lead_to(new, refinement, levels) if levels else []
            if not carries:
                return new
            new.sides = [function_like(f, 0.0, "side") for f in new.unknowns[: len(self.sides)]]
            pairs = [*zip(self.unknowns, new.unknowns, strict=False)]
            pairs += zip(self.sides, new.sides, strict=False)
            for (old, fine), matrix in zip_longest(pairs, matrices):
                if matrix:
                    load(fine, matrix @ owned(old))
                else:
                    refinement.carry(old, fine)
            if (positions := Statement(self.problem).positions()) is not None:
                refinement.carry(positions, whence := new.unknowns[0].copy(), nearest=True)
                Statement(new.problem).notes.whence = owned(whence)
        return new

    def _lead_to(
        self, new: "Stage", refinement: Refinement, context: Context
    ) -> list[Matrix | None]:
        """Give it the prolongators. Returns the last of each unknown, if its space has one."""
        matrices: list[Matrix | None] = []
        first = self.unknowns[0].function_space, new.unknowns[0].function_space
        for name, old, fine in zip(("u", "state"), self.unknowns, new.unknowns, strict=False):
            spaces = old.function_space, fine.function_space
            is_alike = bool(matrices) and all(map(same_layout, first, spaces))
            matrices.append(
                last := matrices[0] if is_alike else refinement.prolongator(*spaces, context)
            )
            if (below := self.prolongators.get(name)) is None:
                linear = linear_embedding(old, context)
                below = [linear.mat] if linear else []
            new.prolongators[name] = [*below, last.mat] if last else []
        return matrices

    def note_contact(self, sides: list[Array]) -> None:
        """Remember the active sets of the solution."""
        unknowns = self.unknowns
        self.sides = [function_like(f, s, "side") for f, s in zip(unknowns, sides, strict=False)]

    def cells_in_contact(self) -> Array:
        """Flags for the owned cells in which u has a node in the contact set, or beside it."""
        side, mine = self.sides[0], slice(owned_cell_count(self.problem.mesh))
        return side.x.array[Part.whole(side.function_space).dofs(mine)].any(axis=1)

    def put_into_contact(self, solver: Solver) -> None:
        """Move the nodes of the contact set onto their bounds, which the finer mesh has changed."""
        if not self.sides:
            return
        guesses = {}
        with solver.fixed_point_map() as H, H.context.meter.phase("transfer", whole=True):
            H.hold(H.guess)
            for inner, sides in zip(H.maps()[::-1], self.sides, strict=True):
                if inner.constraints:
                    x = owned(f := inner.equation.unknown).copy()
                    law = inner.constraints.law(x, afresh=True)
                    guesses[f] = law.snap(x, law.guess(sides_of(owned(sides))))
        for f, guess in guesses.items():
            load(f, guess)
        self.sides = []
