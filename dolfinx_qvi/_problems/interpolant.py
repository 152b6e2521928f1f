"""A function that stands in the forms for an expression."""

from dolfinx import fem

from dolfinx_qvi._fem.assembly import digest
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._runtime.parallel import count


class Interpolant:
    """Keeps ``function`` at the nodal values of ``source``. The user may change either one."""

    def __init__(self, function: fem.Function, source: NodalExpression) -> None:
        self.function, self.source = function, source
        self._comm = function.function_space.mesh.comm
        load(function, source.values())
        self._written = digest([owned(function)])

    @property
    def edited(self) -> bool:
        """Whether the function was changed in place, and so has left its source. Collective."""
        return bool(count(self._comm, digest([owned(self.function)]) != self._written))

    def refresh(self) -> None:
        """Follow a change of the source, unless that would undo the user's own change."""
        values = self.source.values()
        present = digest([values])
        if not count(self._comm, present != self._written):
            return
        if self.edited and count(self._comm, values != owned(self.function)):
            raise ValueError(
                f"problem.{self.function.name} was changed in place, and so was the expression "
                "that it interpolates. Change only one of them, or give the model a Function."
            )
        load(self.function, values)
        self._written = present
