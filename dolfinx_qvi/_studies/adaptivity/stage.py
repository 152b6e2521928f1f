"""The problem on one mesh of an adaptive solve, with what it takes over from the mesh before."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.spaces import function_like, load, owned, owned_cell_count
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._mesh.tags import Tags
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.work import Meter
from dolfinx_qvi._studies.factory import MakeProblem, problem_on

_INSIDE = 0.9  # Where the carried contact set has this value, all around was in contact.


class Stage:
    """Creating it is collective.

    Attributes:
        problem: The user's.
        unknowns: Its u and any state.
        sides: For each of those, −1 or 1 where it is held, once that is known.
        tags: Those that it was given.
        meter: That of the whole solve.
        has_finer: Whether a stage on a finer mesh has been made from it.
    """

    def __init__(self, make_problem: MakeProblem, mesh: Mesh, tags: Tags, meter: Meter) -> None:
        self._make_problem, self.tags, self.meter = make_problem, tags, meter
        self.has_finer = False
        with meter.phase("problem"):
            self.problem = problem_on(mesh, tags, make_problem)
        self.unknowns = Statement(self.problem).unknowns
        self.sides: list[fem.Function] = []

    def afresh(self) -> "Stage":
        """That on the uniformly refined mesh, from the user's own guess."""
        with self.meter.phase("refinement"):
            return self._after(Refinement(self.problem.mesh))

    def again(self) -> "Stage":
        """Another on the same mesh, with the same u and state."""
        new = Stage(self._make_problem, self.problem.mesh, self.tags, self.meter)
        for old, own in zip(self.unknowns, new.unknowns, strict=True):
            load(own, owned(old))
        return new

    def refined(self, refinement: Refinement) -> "Stage":
        """That on the finer mesh, with u, the state and their contact sets."""
        with self.meter.phase("transfer"):
            new = self._after(refinement)
            unknowns = new.unknowns
            new.sides = [function_like(f, 0.0, "side") for f in unknowns]
            for olds, news in (
                (self.unknowns, unknowns),
                (self.sides, new.sides),
            ):
                for old, fine in zip(olds, news, strict=False):
                    refinement.carry(old, fine)
        return new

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
                    law, nodal = inner.constraints.law(x, afresh=True), owned(sides)
                    guesses[f] = law.snap(x, law.guess(np.sign(nodal) * (np.abs(nodal) > _INSIDE)))
        for f, guess in guesses.items():
            load(f, guess)
        self.sides = []

    def _after(self, refinement: Refinement) -> "Stage":
        self.has_finer = True
        return Stage(
            self._make_problem, refinement.mesh, refinement.all_tags(self.tags), self.meter
        )
