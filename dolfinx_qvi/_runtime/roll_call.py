"""Lets a rank that has failed tell whether the others are slow, or wait for it for ever.

A synchronous send ends only while its receiver is inside MPI. So a rank that computes, sleeps or
writes a file does not answer such a call, and one that is stuck in a collective answers at once.
"""

import sys
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

from mpi4py import MPI

_CALL, _CLAIM = 32611, 32612  # Tags that a user is unlikely to take, below MPI's least limit.
_CALLS = 8  # The pause doubles after each late answer, so these last for minutes.
_PAUSE_SECONDS = 2.0  # Long beside a collective call, and short beside a job.
_STUCK = 3  # Prompt answers in a row. One alone may come from a passing call of MPI.
_NOTHING = bytearray()


class _Joined(Exception):
    """The other ranks have come after all."""


class RollCall:
    """Every rank holds one while any may fail, and closes it."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._sent: dict[int, list[list[MPI.Request]]] = {_CALL: [], _CLAIM: []}
        self._ears = [self._listen(_CALL) for _ in range(_CALLS)]

    def wait_or_abort(self, joined: MPI.Request, error: BaseException) -> None:
        """Wait for the request for as long as any rank is busy. If none is, end the job."""
        try:
            self._call_the_roll(joined, error)
        except _Joined:
            return

    def settle(self) -> None:
        """Take in all messages, once the ranks have joined. Collective."""
        mine = {tag: len(rounds) for tag, rounds in self._sent.items()}
        counts = self._comm.allgather(mine)
        calls, claims = (sum(c[tag] for c in counts) - mine[tag] for tag in (_CALL, _CLAIM))
        self._ears += [self._listen(_CALL) for _ in range(calls)]
        requests = self._ears[:calls] + [self._listen(_CLAIM) for _ in range(claims)]
        del self._ears[:calls]
        for rounds in self._sent.values():
            requests += [request for sends in rounds for request in sends]
            rounds.clear()
        MPI.Request.Waitall(requests)

    def close(self) -> None:
        """Stop listening."""
        for ear in self._ears:
            ear.Cancel()
        MPI.Request.Waitall(self._ears)

    def _call_the_roll(self, joined: MPI.Request, error: BaseException) -> NoReturn:
        comm, pause, prompt = self._comm, _PAUSE_SECONDS, 0

        def wait(seconds: float, done: Callable[[], bool] = lambda: False) -> bool:
            deadline = time.monotonic() + seconds
            while not done():
                if joined.Test():
                    raise _Joined
                if time.monotonic() > deadline:
                    return False
                time.sleep(1e-3)
            return True

        # Only one rank calls: the first that fails, or the lowest of those that fail together.
        wait(pause)
        if comm.Iprobe(MPI.ANY_SOURCE, _CLAIM):
            wait(float("inf"))
        self._send(comm.Isend, _CLAIM)
        wait(pause)
        if any(comm.Iprobe(rank, _CLAIM) for rank in range(comm.rank)):
            wait(float("inf"))

        for _ in range(_CALLS):
            answered = self._send(comm.Issend, _CALL)
            if wait(_PAUSE_SECONDS, answered):
                prompt += 1
            else:
                if pause == _PAUSE_SECONDS:
                    _say(f"has raised {error!r}, and waits for ranks that are still busy.")
                wait(float("inf"), answered)
                prompt, pause = 0, 2 * pause
            if prompt == _STUCK:
                break
            wait(pause)
        traceback.print_exception(error)
        _say("failed while others wait for it. Ending the job.")
        time.sleep(0.5)  # The launcher drops output that it has not yet forwarded.
        MPI.COMM_WORLD.Abort(2)

    def _listen(self, tag: int) -> MPI.Request:
        return self._comm.Irecv(_NOTHING, MPI.ANY_SOURCE, tag)

    def _send(self, send: Callable[..., MPI.Request], tag: int) -> Callable[[], bool]:
        """Send to all other ranks. The function returned tells whether that is done."""
        others = (rank for rank in range(self._comm.size) if rank != self._comm.rank)
        self._sent[tag].append(requests := [send(_NOTHING, rank, tag) for rank in others])
        return lambda: MPI.Request.Testall(requests)


def _say(text: str) -> None:
    print(f"dolfinx_qvi: rank {MPI.COMM_WORLD.rank} {text}", file=sys.stderr, flush=True)
