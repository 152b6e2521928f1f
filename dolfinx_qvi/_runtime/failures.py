"""Errors and signals that reach all ranks."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.roll_call import RollCall


@dataclass
class _Blocks:
    """The open blocks of one communicator.

    Attributes:
        early: An error that is shared already, and the depth of the last block that it ends.
    """

    roll_call: RollCall
    depth: int = 0
    early: tuple[BaseException, int] | None = None


_open: dict[int, _Blocks] = {}


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank whatever the block, or a signal's handler, raises on any.

    If the other ranks never leave the block, because they wait inside it for the rank that
    failed, the job is aborted.
    """
    if comm.size == 1:
        with signals.exposed():
            yield
        signals.deliver()
        return
    with signals.held(), _entered(comm) as blocks:
        error = None
        try:
            with signals.exposed():
                yield
            signals.deliver()
        except BaseException as caught:
            error = caught
        blocks.early = blocks.early or _share(comm, blocks, error)
        if blocks.early:
            shared, depth = blocks.early
            if depth == blocks.depth:
                blocks.early = None
            signals.note_shared(error := error or shared)
            raise error


def heed_signals(comm: MPI.Comm) -> bool:
    """Run any rank's handlers now, and tell whether any rank is asked to stop. Collective."""
    waiting, stop = signals.are_waiting(), signals.stop_requested()
    if comm.size > 1:
        flags = np.array([waiting, stop], np.intc)
        comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
        waiting, stop = map(bool, flags)
    if waiting:
        with collective(comm):
            pass
    return stop


@contextmanager
def _entered(comm: MPI.Comm) -> Iterator[_Blocks]:
    if (key := comm.py2f()) not in _open:
        _open[key] = _Blocks(RollCall(comm))
    blocks = _open[key]
    blocks.depth += 1
    try:
        yield blocks
    finally:
        blocks.depth -= 1
        if not blocks.depth:
            _open.pop(key).roll_call.close()


def _share(
    comm: MPI.Comm, blocks: _Blocks, error: BaseException | None
) -> tuple[BaseException, int] | None:
    """The lowest rank's error. That rank may have left a block further out than this one."""
    least = np.array([comm.size if error is None else comm.rank, blocks.depth], np.intc)
    # Non-blocking, so that it cannot be matched with a collective call inside the block.
    request = comm.Iallreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    if error is None:
        request.Wait()
    else:
        blocks.roll_call.wait_or_abort(request, error)
    culprit, depth = least.tolist()
    if culprit == comm.size:
        return None
    blocks.roll_call.settle()
    return comm.bcast(_portable(error), root=culprit), depth


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank raised {error!r}")
