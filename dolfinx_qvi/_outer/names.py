"""The methods by name."""

from dolfinx_qvi._errors import require_choice
from dolfinx_qvi._outer.methods import Armijo, FixedPoint, Globalized, Method, Newton
from dolfinx_qvi._outer.watchdog import Watchdog

METHODS: dict[str, type[Watchdog | Newton | FixedPoint]] = {
    "auto": Watchdog,
    "newton": Newton,
    "globalized": Globalized,
    "armijo": Armijo,
    "fixed_point": FixedPoint,
}


def as_method(method: str | Method) -> Method:
    """The settings object for a name."""
    if isinstance(method, Method):
        return method
    require_choice("method", method, METHODS)
    return METHODS[method]()
