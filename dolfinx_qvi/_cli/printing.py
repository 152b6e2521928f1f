"""What the command prints: on rank 0 only, and each warning once."""

import sys
import warnings
from typing import Any, Self

from mpi4py import MPI


def say(text: str, *, error: bool = False) -> None:
    """Print a line on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, file=sys.stderr if error else sys.stdout, flush=True)


class Warnings:
    """Within this block, each ``UserWarning`` is one line, however often it is raised."""

    def __init__(self) -> None:
        self._said: list[str] = []
        self._restorer, self._show_others = warnings.catch_warnings(), warnings.showwarning

    def __enter__(self) -> Self:
        self._restorer.__enter__()
        warnings.simplefilter("always", UserWarning, append=True)  # After the user's own.
        warnings.showwarning = self._show
        return self

    def __exit__(self, *error: Any) -> None:
        self._restorer.__exit__(*error)

    def collect(self, comm: MPI.Comm) -> None:
        """Print those that only other ranks have met. Collective."""
        for texts in comm.allgather(self._said):
            for text in texts:
                self._say_once(text)

    def _show(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, UserWarning):
            self._say_once(str(message))
        else:
            self._show_others(message, category, *where, **more)

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.append(text)
            say(f"dolfinx-qvi: warning: {text}", error=True)
