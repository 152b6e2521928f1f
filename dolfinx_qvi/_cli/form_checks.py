"""What can be wrong with a part, though the sheet is at rest. All of it is collective."""

import warnings
from dataclasses import replace

from dolfinx_qvi._cli.form_outputs import Outputs
from dolfinx_qvi._errors import ConvergenceError
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._runtime.parallel import count, smallest
from dolfinx_qvi._sheets.part import Figures
from dolfinx_qvi._sheets.process import Forming

NO_PART = _WALL, _UNREACHED = "through_a_wall", "not_reached"
"""The reasons of :func:`require_a_part`."""

_SOME_SLACK = 1e-3  # Of the part. Less is only a few cells at a sharp edge.
_TOO_BENT = 1.1  # In radians across one cell. It is twice what a graded mesh allows anywhere.
_BELOW = 0.01  # Of the mould's size. A sheet on a floor without thickness is not so far below.


def require_a_part(forming: Forming, outputs: Outputs, result: Result) -> None:
    """Raise ``ConvergenceError`` unless it has the mould's shape anywhere."""
    if (place := outputs.reader.passed_wall()) is not None:
        reason = _WALL
        text = (
            f"A wall of the mould has slipped through the sheet near {outputs.place(place)}, since "
            "it is thinner than the stretched cells. Use a finer mesh, as by --refine 1."
        )
    elif not count(forming.sheet.mesh.comm, forming.touches()):
        reason = _UNREACHED
        text = (
            "The sheet cannot reach the mould at this pressure, and touches it nowhere. Check "
            "--start, --up and the units of any --mesh, or raise --pressure."
        )
    else:
        return
    failed = result.certificate and replace(result.certificate, passed=False)
    raise ConvergenceError(
        text, replace(result, converged=False, reason=reason, certificate=failed)
    )


def warn_of_doubts(forming: Forming, outputs: Outputs, result: Result, figures: Figures) -> None:
    """Those that its figures do not show."""
    doubts, mould = [], forming.process.mould
    depth = mould.bottom - smallest(forming.sheet.mesh.comm, forming.positions()[:, 2])
    if depth > _BELOW * mould.size:
        doubts.append(
            f"the sheet has ballooned through an opening, to {depth:.4g} below the mould. Close "
            "that, or lower --pressure"
        )
    elif not forming.has_reached_the_mould():
        doubts.append(
            "the sheet has not reached the mould, but for its lip. Raise --pressure, or check "
            "--start and --up"
        )
    if forming.process.plug is not None and result.contacts[1].area > 0:
        doubts.append("the part still rests on the plug, which keeps it off the mould there")
    if figures.slack > _SOME_SLACK:
        doubts.append(
            f"{figures.slack:.1%} of the part is slack, and will wrinkle or web there. The field "
            "slack shows where, but not the wrinkles themselves"
        )
    if outputs.reader.bend_at(figures.thinnest_at) > _TOO_BENT:
        doubts.append(
            "the cells are too large for the corner in which the part is thinnest. It may be "
            "thinner and less well formed than it comes out. Use a finer mesh"
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
