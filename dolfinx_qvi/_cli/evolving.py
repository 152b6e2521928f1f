"""The option --evolve."""

import argparse
import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

from dolfinx import fem

from dolfinx_qvi._cli.folder import SERIES, TABLE, outdated_by_a_step
from dolfinx_qvi._cli.model import Model
from dolfinx_qvi._cli.moving import Moving, moving
from dolfinx_qvi._cli.summary import summarize
from dolfinx_qvi._cli.table import Table
from dolfinx_qvi._files.meshes import TaggedMesh
from dolfinx_qvi._files.series import TimeSeries
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._qvi.store import store_of
from dolfinx_qvi._studies.factory import problem_on
from dolfinx_qvi._studies.runs.evolve import evolve


class Evolving:
    """The run that the command line asks for. Creating it is collective.

    Attributes:
        name: That of the parameter.
        start: Its first value.
        end: Its last.
        table: That of the steps.
    """

    def __init__(
        self,
        arguments: argparse.Namespace,
        model: Model,
        tagged: TaggedMesh,
        options: dict[str, Any],
    ) -> None:
        self._arguments, comm = arguments, tagged.mesh.comm
        self.name, self.end = name, end = arguments.evolve
        self.start, tags = _start(model, name, end), model.take_tags(tagged)

        def make(value: Any) -> Problem:
            return problem_on(tagged.mesh, tags | {name: value}, model)

        self._moving: Moving = moving(make, tagged.mesh, name, self.start, end)
        # The steps that are there may be another model's, unless the checkpoint has finished one.
        store, self._options = store_of(options.get("checkpoint")), options
        self._resumes = store is not None and store.will_resume(comm)
        self.table = Table(comm, arguments.out / TABLE, name, resume=self._resumes)

    def results(self, names: dict[str, str]) -> Iterator[Result]:
        """Each step, once it is in the series and in the table."""
        arguments, (problem, constant, copies) = self._arguments, self._moving
        step = getattr(problem, "step", None)
        if isinstance(step, fem.Constant) and arguments.step is not None:
            step.value = arguments.step
        elif arguments.step is not None:
            step = arguments.step
        try:
            steps = evolve(
                problem,
                constant,
                self.end,
                step=step,
                previous=getattr(problem, "previous", None),
                data={**copies, **(getattr(problem, "data", None) or {})},
                tolerance=arguments.tolerance,
                monitor=True,
                **self._options,
            )
        except ValueError as error:
            raise ValueError(f"--evolve {self.name}: {error}") from None
        series = TimeSeries(
            arguments.out / SERIES, names=names, overwrite=True, resume=self._resumes
        )
        for result in steps:
            series.write(result)
            sign = math.copysign(1, self.end - self.start)
            self.table.add(summarize(result, {}), sign, outdated_by_a_step(arguments))
            yield result


def _start(model: Model, name: str, end: float) -> float:
    """That of --set, or else the default. If that is no number, or is the end itself, it is 0."""
    default = model.default(name)
    if name not in model.parameters:
        is_usable = isinstance(default, Real) and not isinstance(default, bool) and default != end
        if not (is_usable or end):
            raise ValueError(f"--evolve {name} needs a start: give it by --set {name}=START")
        return float(default) if is_usable else 0.0
    start = model.parameters[name]
    if isinstance(start, bool) or not isinstance(start, Real) or not math.isfinite(start):
        raise ValueError(f"--evolve {name} must start from a number, not from {start!r}")
    if start == end:
        raise ValueError(f"--evolve {name} would start and end at {end:g}")
    return float(start)
