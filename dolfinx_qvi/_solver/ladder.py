"""The one ladder: what the solver tries, and in which order, when a run fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from dolfinx_qvi._errors import EquationFailure
from dolfinx_qvi._fixed_point.loop import Loop, Outcome, Start
from dolfinx_qvi._fixed_point.methods import Method
from dolfinx_qvi._fixed_point.protocol import Point
from dolfinx_qvi._fixed_point.relaxation import Relaxation
from dolfinx_qvi._fixed_point.remedies import Repeat, Watchdog, impatient
from dolfinx_qvi._maps.solution_map import Tactic
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._solver.qvi_map import QVIMap

_START_ACCURACY = 1e-4  # A start needs no more.
_LONG_WAY = 200  # Relaxation steps in which a crack or a front may run without any gain.


@dataclass(frozen=True)
class Rung:
    """One remedy. What it leaves at ``None`` stays as the rungs before have set it.

    Attributes:
        name: For the monitor and the error message.
        tactic: How to solve the equations. Such a rung mends only a failure of one of them.
        factorizes: Whether it needs a factorisation, which then stays.
        start: The best iterate so far, the user's guess, or the solution without moving bounds.
        method: Gives the outer method, from the user's.
    """

    name: str
    tactic: Tactic | None = None
    factorizes: bool = False
    start: Literal["best", "guess", "free"] = "best"
    method: Callable[[Method], Method] | None = None


LADDER = (
    Rung("fresh Jacobians", Tactic.FRESH_JACOBIANS),
    Rung("factorisation", Tactic.FRESH_JACOBIANS, factorizes=True),
    Rung("SNES VI", Tactic.SNES_VI, factorizes=True, start="guess"),
    Rung("pseudo-time", Tactic.PSEUDO_TIME, start="guess"),
    Rung("another start", start="free"),
    Rung("relaxation", start="guess", method=lambda _: impatient(Relaxation(), _LONG_WAY)),
    Rung("patience", method=lambda chosen: chosen),
)


def climb(loop: Loop, H: QVIMap, chosen: Method, guess: Array, say: Callable[[str], None]) -> None:
    """Run the method, and after each failure the first untried rung that could mend it."""
    outcome, untried, factorizes = loop.outcome, list(LADDER), False
    # The watchdog gets time for its Newton steps and for its first fallbacks.
    method = impatient(chosen, 2 * chosen.patience) if isinstance(chosen, Watchdog) else chosen
    loop.run(method, guess)
    while rung := next((r for r in untried if _could_mend(r, outcome, H, chosen)), None):
        untried.remove(rung)
        say(f"{outcome.failure}: trying {rung.name}")
        method = rung.method(chosen) if rung.method else method
        factorizes |= rung.factorizes
        if rung.tactic:
            H.use(rung.tactic, factorize=factorizes)
        loop.run_from(method, partial(_start, rung, H, guess, outcome.best), rung.name)


def _could_mend(rung: Rung, outcome: Outcome, H: QVIMap, chosen: Method) -> bool:
    """Whether the rung would change anything that matters, and the user's choices allow it."""
    failure, solvers = outcome.failure, [part.linear for part in H.parts()]
    if failure is None or failure.reason in ("max_it", "interrupted"):
        return False
    if outcome.point is None and not isinstance(failure, EquationFailure):
        return False  # The bounds for the guess admit nothing, or are NaN.
    if rung.start == "free":
        differs = bool(H.obstacle.bounds.moving) or isinstance(failure, EquationFailure)
        return differs and isinstance(chosen, Watchdog | Repeat)
    if rung.tactic is None:
        return isinstance(chosen, Watchdog) and outcome.point is not None
    if not isinstance(failure, EquationFailure) or not H.obstacle.accepts(rung.tactic):
        return False
    if rung.factorizes and not all(solver.may_factorize for solver in solvers):
        return False
    is_news = rung.tactic is not Tactic.FRESH_JACOBIANS or not all(s.direct for s in solvers)
    return is_news or not rung.factorizes


def _start(rung: Rung, H: QVIMap, guess: Array, best: Point | None) -> Start:
    if rung.start == "free":
        free = H.evaluate(0 * guess, _START_ACCURACY, without_moving_bounds=True)
        return free.image, free
    return (best.x, best) if best and rung.start == "best" else (guess, None)
