"""The package's exceptions, and the checks on plain numbers that raise them."""

import dataclasses
import math
import pickle
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class ConvergenceError(RuntimeError):
    """The iteration ended without a solution.

    Attributes:
        result: The last good iterate, with the history and the reason. In a pickled copy its
            fields are ``None``.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[str, Any], dict[str, Any]]:
        """The fields of a result live on a mesh and cannot travel. They become ``None``."""
        others = {name: value for name, value in vars(self).items() if name != "result"}
        return type(self), (str(self), _portable(self.result)), others

    def __copy__(self) -> "ConvergenceError":
        return type(self)(str(self), self.result)


def _portable(value: Any) -> Any:
    try:
        pickle.dumps(value)
    except (TypeError, pickle.PicklingError):
        if not dataclasses.is_dataclass(value) or isinstance(value, type):
            return None
        return dataclasses.replace(value, **{k: _portable(v) for k, v in vars(value).items()})
    return value


class InfeasibleError(ValueError):
    """No function satisfies the bounds and the boundary values together."""


class UndefinedError(ValueError):
    """A datum, or a residual or a bound for the initial guess, is NaN or infinite."""


class GhostsError(ValueError):
    """A form needs ghost cells that its mesh lacks."""


class BuildError(RuntimeError):
    """C code could not be compiled or loaded."""


class StepFailure(Exception):
    """An evaluation or a Newton step failed, on every rank. A method may try another step."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    def __reduce__(self) -> tuple[type, tuple[str, str], dict[str, object]]:
        return type(self), (self.reason, str(self)), vars(self)


class EquationFailure(StepFailure):
    """The "obstacle" or "state" equation was not solved. Other tactics may solve it."""

    def __init__(self, reason: str, message: str, equation: str = "obstacle") -> None:
        super().__init__(reason, message)
        self.equation = equation


class NoEquilibrium(EquationFailure):
    """The equation has no solution for any inputs, so no remedy can find one."""


class MotionFailure(StepFailure):
    """A damped body has not reached an equilibrium. Its moves have been shortened already."""


STOPS = {"interrupted": "the process was asked to stop", "max_seconds": "the time ran out"}
"""The reasons for ending that are no fault of the problem, and that no remedy may outlast."""


class Interrupted(Exception):
    """Every rank has agreed to stop, for one of the ``STOPS``."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason, self.failure = reason, StepFailure(reason, STOPS[reason])


def require_number(name: str, value: object, *, positive: bool = False) -> None:
    """Raise unless ``value`` is a finite number that is non-negative, or positive."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value) or value < 0 or (positive and value == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be {kind} and finite, not {value!r}")


def require_count(name: str, value: object, least: int = 0) -> None:
    """Raise unless ``value`` is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(map(repr, choices))}")
