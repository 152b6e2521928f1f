"""One measurement of evolve, as measure.py makes its own."""

import sys
from pathlib import Path

import numpy as np
from measure import main, make_mesh, timed
from problems import time_step

import dolfinx_qvi as qvi

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import histories

_STEPS, _PATIENCE = 100, 540
_FINEST = 5e-8  # The tolerance of the run that stands for the put's exact history.


def overhead(n: int, repeats: int) -> dict[str, float]:
    """The seconds for one step of evolve, and for one of a plain loop, with the solver's making."""

    def march(by_hand: bool) -> float:
        problem, before, t, dt = time_step(mesh)

        def plain() -> None:
            with qvi.Solver(problem) as solver:
                for step in range(1, _STEPS + 1):
                    t.value = step * dt
                    solver.solve()
                    before.x.array[:] = problem.u.x.array

        def evolving() -> None:
            for _ in qvi.evolve(problem, t, _STEPS * dt, step=dt, previous=before):
                pass

        return timed(plain if by_hand else evolving)[0] / _STEPS

    mesh = make_mesh("triangle", n)
    ours, plain = np.min([[march(False), march(True)] for _ in range(repeats + 1)], axis=0)
    return {"seconds": ours, "plain": plain}


def memory(steps: int) -> dict[str, float]:
    """The resident megabytes after a tenth of the steps, and after all."""
    problem, before, t, dt = time_step(make_mesh("triangle", 32))
    seen = []
    for step, _ in enumerate(qvi.evolve(problem, t, steps * dt, step=dt, previous=before), 1):
        if step in (steps // 10, steps):
            seen.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6)
    return dict(zip(("early", "last"), seen, strict=True))


def front(exponent: int) -> dict[str, float]:
    """The steps for a tolerance, and the largest error of any node at any of them."""
    wave, errors = histories.front(1000), []
    x = wave.problem.u.function_space.tabulate_dof_coordinates().T
    for result in qvi.evolve(
        wave.problem, wave.time, 0.3, tolerance=10.0**-exponent, **wave.keywords
    ):
        errors.append(np.abs(result.u.x.array - histories.wave(x, result.parameter)).max())
    return {"steps": len(errors), "error": max(errors)}


def put(finest: int) -> dict[str, list[float]]:
    """For each tolerance the steps, and the largest error at any time and at the end.

    Each of the two comes with the number of equal steps that have the same error.
    """

    def history(step: float, tolerance: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        option = histories.put(800, step)
        results = [
            *qvi.evolve(option.problem, option.time, 1.0, tolerance=tolerance, **option.keywords)
        ]
        return np.array([r.parameter for r in results]), np.array([r.u.x.array for r in results])

    def errors(times: np.ndarray, values: np.ndarray) -> list[float]:
        near = np.transpose([np.interp(times, exact[0], node) for node in exact[1].T])
        by_time = np.abs(values - near).max(axis=1)
        return [by_time.max(), by_time[-1]]

    exact, counts = (
        history(0.01, _FINEST if finest > 3 else 1e-5),
        3 * 2 ** np.arange(2 * finest + 2),
    )
    equal = np.log([errors(*history(1 / count)) for count in counts]).T
    rows = {}
    for exponent in range(3, finest + 1):
        times, values = history(0.01, 10.0**-exponent)
        rows[f"1e-{exponent}"] = row = [len(times)]
        for error, others in zip(errors(times, values), equal, strict=True):
            row += [error, np.exp(np.interp(-np.log(error), -others, np.log(counts)))]
    return rows


def rubber(n: int, mixed: int) -> dict[str, float]:
    """The depth reached on the way to half the height, and the work with that of rejected steps."""
    problem, depth = histories.rubber(n, mixed=bool(mixed))
    steps = qvi.evolve(problem, depth, 0.5, max_seconds=_PATIENCE, raise_on_failure=False)
    total = sum((result.work for result in steps), qvi.Work())
    return {"depth": round(float(depth), 4), "solves": total.obstacle_steps}


if __name__ == "__main__":
    main(globals())
