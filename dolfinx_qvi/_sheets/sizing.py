"""The size that each cell of the flat sheet should have, as a trial on a coarse mesh shows it."""

import numpy as np

from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING
from dolfinx_qvi._sheets.blank import Blank, sizes_of
from dolfinx_qvi._sheets.process import Process

_BEND = 0.55  # The angle in radians through which one cell may be bent.
_SHARP = 2.0  # A sharp edge bends any cell by more, and gets cells so many times smaller.
# The thickness has a sharp minimum where the sheet touches last. So cells with this share of the
# largest strain are smaller by the second factor.
_THINNEST, _FINER = 0.9, 0.5
_NO_STRAIN = 1e-3  # A sheet that has stretched by less is nowhere thin.
_LEAST_TENSION = 0.2  # Of the largest. A coarse trial finds too little strain in narrow places.
_ON_A_WALL = 2.0  # Cells across its top, so that some node lands there.


def wanted_sizes(
    process: Process, blank: Blank, formed: Array, touches: Array, walls: Array, largest: float
) -> Array:
    """One for each cell of the trial.

    Args:
        process: The process.
        blank: The trial's mesh.
        formed: The corners of each cell at the end.
        touches: For each node, the pressure up to which it was free.
        walls: For each cell, the thickness of any wall that has slipped through it.
        largest: The size of a cell that nothing bends.
    """
    own = sizes_of(blank.corners)
    stretches: Array = sizes_of(formed) / own
    own_radii = radii(process, stretches, touches[blank.cells].max(axis=1))
    smooth = _spread(blank, np.minimum(_BEND * own_radii / stretches, largest))
    strains = np.log(_smoothed(blank, stretches))
    finest: Array = smooth * np.where(
        strains > _THINNEST * max(strains.max(), _NO_STRAIN), _FINER, 1.0
    )
    bent: Array = _BEND * own / _bends(blank.cells, formed)
    sizes: Array = np.minimum(finest, np.maximum(bent, smooth / _SHARP))
    return np.minimum(sizes, _spread(blank, walls / stretches / _ON_A_WALL))


def radii(process: Process, stretches: Array, pressures: Array) -> Array:
    """Those of a sheet that these pressures bend in one direction, by Laplace's law."""
    stiffening = (1 + process.mooney * stretches**2) / (1 + process.mooney)
    tension = np.maximum(1 - stretches**-6.0, _LEAST_TENSION) * stiffening
    with np.errstate(divide="ignore"):
        return process.modulus * process.thickness * tension / pressures


def _bends(cells: Array, corners: Array) -> Array:
    """For each cell, about the angle through which the sheet turns across it."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    squares = np.zeros((cells.max() + 1, 3, 3))
    np.add.at(squares, cells, np.einsum("ki,kj->kij", normals, normals)[:, None])
    mean = np.linalg.eigh(squares)[1][:, :, -1]  # Whichever way the cells run.
    cosines: Array = np.abs(np.einsum("kci,ki->kc", mean[cells], normals))
    return 2 * np.arccos(cosines.min(axis=1).clip(0, 1 - ROUNDING))


def _smoothed(blank: Blank, values: Array) -> Array:
    """For each cell, the largest among its corners of the mean of the cells there."""
    nodes = blank.cells.ravel()
    means: Array = np.bincount(nodes, values.repeat(3)) / np.bincount(nodes)
    return means[blank.cells].max(axis=1)


def _spread(blank: Blank, sizes: Array) -> Array:
    """For each cell, the harmonic mean over its corners of the least size there."""
    least = np.full(len(blank.points), np.inf)
    np.minimum.at(least, blank.cells, sizes[:, None])
    with np.errstate(divide="ignore"):
        return 1 / (1 / least[blank.cells]).mean(axis=1)
