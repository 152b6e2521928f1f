"""The one ladder: what the solver tries, and in which order, when a run fails."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

from dolfinx_qvi._errors import STOPS, EquationFailure, NoEquilibrium
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._inner.tactics import ByAlternation, BySnes, Factorizing, InPseudoTime, Tactic
from dolfinx_qvi._outer.loop import Loop, Outcome, Start
from dolfinx_qvi._outer.methods import Method
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.pseudo_time import Relaxation
from dolfinx_qvi._outer.watchdog import Repeat, Watchdog, impatient, without_circles
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array

_START_ACCURACY = 1e-4  # A start needs no more.
_LONG_WAY = 200  # Relaxation steps in which a crack or a front may run without any gain.
_RELAXATION = impatient(without_circles(Relaxation()), _LONG_WAY)


@dataclass(frozen=True)
class Rung:
    """One remedy. What it leaves at ``None`` stays as the rungs before have set it.

    Attributes:
        name: For the monitor and the error message.
        tactic: How to solve the equation that has failed. A factorisation that it needs stays.
        start: The best iterate so far, the user's guess, or the solution without moving bounds.
        method: Gives the outer method, from the user's.
    """

    name: str
    tactic: Tactic | None = None
    start: Literal["best", "guess", "free"] = "best"
    method: Callable[[Method], Method] | None = None


LADDER = (
    Rung("alternation", ByAlternation(), start="guess"),
    Rung("fresh Jacobians", Tactic()),
    Rung("factorisation", Factorizing()),
    Rung("SNES VI", BySnes(), start="guess"),
    Rung("pseudo-time", InPseudoTime(), start="guess"),
    Rung("another start", start="free"),
    Rung("relaxation", start="guess", method=lambda _: _RELAXATION),
    Rung("patience", method=lambda chosen: chosen),
)


def climb(
    loop: Loop, H: QVIMap, chosen: Method, start: Callable[[], Start], say: Callable[[str], None]
) -> None:
    """Run the method, and after each failure the first untried rung that could mend it.

    Each equation climbs for itself, because a tactic that mends one may fail on the other.
    """
    outcome = loop.outcome
    taken: list[tuple[Rung, SolutionMap | None]] = []
    # The watchdog gets time for its Newton steps and for its first fallbacks.
    method = impatient(chosen, 2 * chosen.patience) if isinstance(chosen, Watchdog) else chosen
    loop.run_from(method, start, "start")
    guess = H.guess
    while remedy := next((r for r in _remedies(outcome, H, chosen) if r not in taken), None):
        taken.append(remedy)
        rung, inner = remedy
        say(f"{outcome.failure}: trying {rung.name}")
        method = rung.method(chosen) if rung.method else method
        if inner and rung.tactic:
            tactics = [own.tactic for own, other in taken if own.tactic and other is inner]
            inner.refresh(rung.tactic, factorize=any(tactic.factorizes for tactic in tactics))
        loop.run_from(method, partial(_start, rung, H, guess, outcome.best), rung.name)


def _remedies(
    outcome: Outcome, H: QVIMap, chosen: Method
) -> Iterator[tuple[Rung, SolutionMap | None]]:
    """The rungs that could mend the failure, each with the equation that its tactic is for."""
    failure = outcome.failure
    if (
        failure is None
        or failure.reason in ("max_it", *STOPS)
        or isinstance(failure, NoEquilibrium)
    ):
        return
    name = failure.equation if isinstance(failure, EquationFailure) else None
    failed = next((inner for inner in H.maps() if inner.equation.name == name), None)
    if outcome.point is None and not failed:
        return  # The bounds for the guess admit nothing, or are NaN.
    for rung in LADDER:
        if rung.tactic:
            if failed and rung.tactic.suits(failed.setting):
                yield rung, failed
        elif rung.start == "free":
            if (failed or H.obstacle.constraints.moving) and isinstance(chosen, Watchdog | Repeat):
                yield rung, None
        elif isinstance(chosen, Watchdog) and outcome.point:
            yield rung, None


def _start(rung: Rung, H: QVIMap, guess: Array, best: Point | None) -> Start:
    if rung.start == "free":
        free = H.evaluate(0 * guess, _START_ACCURACY, without_moving_bounds=True)
        return free.image, free
    return (best.x, best) if best and rung.start == "best" else (guess, None)
