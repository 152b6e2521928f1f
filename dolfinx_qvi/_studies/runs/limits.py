"""Finds out whether steps in a load have come to an end at a limit point."""

from dataclasses import replace
from typing import NamedTuple

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.stability import is_stable
from dolfinx_qvi._qvi.stepping import SteppingSolver
from dolfinx_qvi._studies.runs.branch import Branch
from dolfinx_qvi._studies.runs.corrector import Corrector
from dolfinx_qvi._studies.runs.parameter import Parameter

_NEAR = 1 / 64  # Of the step that first failed: a limit within this is the one that was met.
_POINTS = 30  # They lead round a fold that is made of many kinks.


class Finding(NamedTuple):
    """Whether the branch turns back, and a sentence for the user."""

    is_limit: bool
    text: str


def limit_ahead(
    solver: SteppingSolver, H: QVIMap, parameter: Parameter, step: float, shortest: float
) -> Finding:
    """Follow the branch from the problem's solution, where these two steps have failed."""
    corrector, until = Corrector(solver, H, parameter, step), parameter.value + _NEAR * step
    try:
        branch = Branch(corrector, corrector.present(), _NEAR * step, until)
        station = replace(branch.start, move=shortest / abs(_NEAR * step) * branch.start.move)
        for _ in range(_POINTS):
            station, outcome = branch.after(station)
            if station.fold:
                return Finding(
                    True,
                    f"A limit point lies at {parameter.value:.9g}, where the branch of solutions "
                    "turns back: follow passes through it.",
                )
            if parameter.value == until:
                assert outcome.point is not None
                is_unstable = is_stable(H, outcome.point) is False
                how = ", but is unstable there, as after buckling" * is_unstable
                return Finding(False, f"No limit point lies there: the branch goes on{how}.")
    except StepFailure as failure:
        if failure.reason in ("not_finite", "infeasible"):
            return Finding(False, "No limit point was found: the problem is not defined beyond.")
    return Finding(False, "No limit point was found, though one cannot be ruled out.")
