"""Pictures of a :class:`Result`, which need the extra ``plot``.

Every rank must call them. They gather the fields and draw on rank 0, and return the figure there
and ``None`` elsewhere. With a ``path`` they also save it. A notebook shows the figure that a cell
ends with.
"""

from dolfinx_qvi.plot._adaptive import convergence, mesh
from dolfinx_qvi.plot._curves import contact_set, cross_section, history
from dolfinx_qvi.plot._runs import branch, curve
from dolfinx_qvi.plot._support import PlotError
from dolfinx_qvi.plot._surfaces import surfaces

__all__ = [
    "PlotError",
    "branch",
    "contact_set",
    "convergence",
    "cross_section",
    "curve",
    "history",
    "mesh",
    "surfaces",
]
