"""Meshes the flat sheet by coarse trials, finely where it will be stretched and bent."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._errors import STOPS, ConvergenceError, Interrupted
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._outer.monitor import LiveLine
from dolfinx_qvi._qvi.store import Store
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._sheets.blank import Blank, sizes_of
from dolfinx_qvi._sheets.outline import Outline
from dolfinx_qvi._sheets.process import Forming, Process
from dolfinx_qvi._sheets.sizing import wanted_sizes
from dolfinx_qvi._sheets.walls import passed_walls

# The cells across the first mesh. It has more if the pressure can press the sheet into less room.
_FEWEST, _MOST = 30.0, 100.0
# A trial can tell of cells that are so many times smaller than its own. If more than a few of them
# must be smaller still, the next trial has cells of a multiple of those.
_FORESIGHT, _FEW, _NEXT_TRIAL, _TRIALS = 6.0, 0.1, 2.5, 4
_TRIAL_STRIDE, _TRIAL_RATIO, _TRIAL_RTOL = 0.1, 1e3, 1e-4  # Long strides, few steps, few digits.
_MOST_NODES = 40_000  # More would keep a user waiting for over ten minutes, unasked.


class _Trial(NamedTuple):
    """Its mesh, the size that each cell should have, and whether a wall has slipped through."""

    blank: Blank
    sizes: Array
    has_passed: bool

    @property
    def children(self) -> Array:
        """How many cells each should become."""
        return (sizes_of(self.blank.corners) / self.sizes).clip(1.0, None) ** 2

    @property
    def nodes(self) -> float:
        """About those of all of them."""
        return float(self.children.sum()) / 2

    @property
    def is_conclusive(self) -> bool:
        """Whether another would tell little more."""
        children = self.children
        guessed = children[children > _FORESIGHT**2].sum()
        return not self.has_passed and bool(guessed < _FEW * children.sum())

    def refined(self, factor: float) -> Blank:
        """With a multiple of the sizes. Each cell is halved until it is nearest to its own."""
        mesh, factor = self.blank.mesh(), max(factor, (self.nodes / _MOST_NODES) ** 0.5)
        sizes = factor * self.sizes[mesh.topology.original_cell_index]
        while (marked := sizes_of(Blank.of(mesh).corners) > 2**0.5 * sizes).any():
            step = Refinement(mesh, marked)
            mesh, sizes = step.mesh, step.inherit(sizes)
        return Blank.of(mesh)


def graded_blank(process: Process, outline: Outline, say: Callable[[str], None]) -> Blank:
    """One that suits the process. This rank works alone, so the number of ranks does not matter.

    Raises:
        Interrupted: The process has been asked to stop.
    """
    largest = outline.area**0.5 / min(max(process.load / 2, _FEWEST), _MOST)
    blank = Blank.within(outline, largest)
    for number in range(1, _TRIALS + 1):
        say(f"A trial with {len(blank.points)} nodes shows where the mesh must be fine.")
        trial = _tried(process, blank, largest)
        if trial.is_conclusive or number == _TRIALS:
            break
        blank = trial.refined(1.0 if trial.has_passed else _NEXT_TRIAL)
    if trial.nodes > _MOST_NODES:
        warnings.warn(
            f"the mould's radii call for about {trial.nodes:.0f} nodes at this pressure, and the "
            "mesh has been kept coarser. The corners may be thinner than they come out: check "
            "them with --refine 1",
            stacklevel=2,
        )
    return trial.refined(1.0)


def _tried(process: Process, blank: Blank, largest: float) -> _Trial:
    forming = Forming(replace(process, stride=_TRIAL_STRIDE), blank.mesh())
    options = {"checkpoint": Store(), "rtol": _TRIAL_RTOL}
    try:
        for _ in forming.steps(_TRIAL_RATIO, LiveLine(wanted=False), **options):
            pass
    except ConvergenceError as error:  # The run itself will tell of any failure.
        if error.result.reason in STOPS:
            raise Interrupted(error.result.reason) from None
    cells, touches = forming.sheet.u.function_space.dofmap.list, forming.free_until()
    blank, formed = Blank(forming.flat[:, :2], cells.astype(np.int64)), forming.positions()[cells]
    walls = passed_walls(process.mould, formed)
    sizes = wanted_sizes(process, blank, formed, touches, walls, largest)
    return _Trial(blank, sizes, bool(np.isfinite(walls).any()))
