"""News of the installation or the job, which the user needs only once."""

import warnings

from mpi4py import MPI

from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import count

_told: set[str] = set()


def tell_once(comm: MPI.Comm, topic: str, text: str) -> None:
    """Warn on the first rank, unless these processes have heard of the topic. Collective."""
    if count(comm, topic not in _told):
        _told.add(topic)
        with collective(comm):  # The user may have made errors of warnings.
            if comm.rank == 0:
                warnings.warn(text, stacklevel=2)
