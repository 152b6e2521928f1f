"""A step that the user has seen, and whose histories have not followed since the loop was left.

Closing a generator is no time to make up for that: it may come late, or on one rank alone. So the
next run in the same time does it.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

from dolfinx import fem

from dolfinx_qvi._fem.assembly import digest, values_of
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._runtime.parallel import count
from dolfinx_qvi._studies.runs.assignments import Snapshot
from dolfinx_qvi._studies.runs.plan import Plan


@dataclass(frozen=True)
class _Note:
    """It holds no datum, which would keep its own key alive.

    Attributes:
        time: That of the step.
        steps: The value of a constant for the step, and its first value.
        histories: A digest of each, by its identity.
    """

    time: float
    steps: tuple[float, float] | None
    histories: dict[int, bytes]


_notes = WeakKeyDictionary[fem.Constant, _Note]()


def leave(plan: Plan) -> None:
    """Note the step that the problem holds."""
    steps = None if plan.step is None else (float(plan.step), plan.first_value)
    histories = {id(own): _digest(own) for own in plan.histories.rules}
    _notes[plan.time.constant] = _Note(plan.time.value, steps, histories)


def come_back(plan: Plan) -> None:
    """Forget that, since the run goes on."""
    _notes.pop(plan.time.constant, None)


def finish(plan: Plan) -> None:
    """Complete any such step, as far as the user has left its data alone. Collective."""
    if (note := _notes.pop(plan.time.constant, None)) is None:
        return
    step, comm = plan.step, plan.time.comm
    if step is not None and note.steps is not None:
        (length, first), given = note.steps, float(step)
        step.value = length
    if note.time == plan.time.value:
        new = plan.histories.following()
        for own, values in zip(new.data, new.values, strict=True):
            if not count(comm, note.histories.get(id(own)) != _digest(own)):
                Snapshot([own], [values]).restore()
    if step is not None and note.steps is not None:
        step.value = first if given == length else given


def _digest(datum: Datum) -> bytes:
    return digest([values_of(datum)])
