"""Keeps the modules importable that the pickles of earlier releases name their classes by."""

import sys

import dolfinx_qvi

_FORMER = (
    "_fixed_point",
    "_fixed_point.abstract",
    "_fixed_point.ball",
    "_fixed_point.loop",
    "_fixed_point.methods",
    "_fixed_point.monitor",
    "_fixed_point.remedies",
    "_fixed_point.verdict",
    "_maps",
    "_maps.constraints",
    "_maps.obstacle_maps",
    "_petsc.work",
    "_solver",
    "_solver.result",
)

# All that could be pickled there is public, so the package itself can stand for each of them.
sys.modules.update({f"dolfinx_qvi.{name}": dolfinx_qvi for name in _FORMER})
