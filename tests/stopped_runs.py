"""Stops runs at random moments, and resumes them: python tests/stopped_runs.py [COUNT] [FIRST].

With the word "job" and a folder, it is one such run.
"""

import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import histories
import meshio
import numpy as np
from random_stops import SIGNALS, stop
from support import run, started

import dolfinx_qvi as qvi


def job(folder):
    sheet = histories.creeping_sheet(10)
    series = qvi.TimeSeries(folder / "series.xdmf", resume=True)
    checkpoint = qvi.Checkpoint(folder / "run.qvi", resume=True)
    if MPI.COMM_WORLD.rank == 0:
        print("ready", flush=True)
    for result in qvi.evolve(
        sheet.problem, sheet.time, 2.0, tolerance=2e-2, checkpoint=checkpoint, **sheet.keywords
    ):
        series.write(result)
    assert float(sheet.time) == 2.0


def series_in(path):
    """For each step its time, and the sorted values of u and the state. It needs no mesh."""
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        reader.read_points_cells()
        steps = map(reader.read_data, range(reader.num_steps))
        rows = [[t, *np.sort(at["u"].ravel()), *np.sort(at["state"].ravel())] for t, at, _ in steps]
    assert len(list(path.parent.glob(f"{path.stem}.*.h5"))) == len(rows)
    return np.array(rows)


def timed(folder, ranks):
    """The seconds that a whole run takes once it is ready."""
    with started(__file__, "job", folder, ranks=ranks) as whole:
        assert whole.stdout.readline() == "ready\n"
        begun = time.monotonic()
        printed = whole.communicate(timeout=300)[0]
    assert whole.returncode == 0, printed
    return time.monotonic() - begun


def trial(seed, folder, seconds, counts=(1, 2, 3)):
    """Returns the steps that were there at the stop, and the series in the end."""
    random = np.random.default_rng(seed)
    first, second = random.permutation(counts)[:2]
    with started(__file__, "job", folder, ranks=first) as stopped:
        assert stopped.stdout.readline() == "ready\n"
        time.sleep(random.uniform(0, seconds[first]))
        printed = stop(stopped, SIGNALS[seed % 3], launcher=random.random() < 0.5)
    assert "PETSc.Error" not in printed, printed
    written = len(list(folder.glob("series.*.h5")))
    run(__file__, "job", folder, ranks=second)
    return written, series_in(folder / "series.xdmf")


def main(count=50, first=0):
    with tempfile.TemporaryDirectory() as name:
        folder, apart, within = Path(name), [], 0
        seconds = {n: timed(folder / f"whole {i}", n) for i, n in enumerate((1, 1, 2, 3))}
        whole = series_in(folder / "whole 0/series.xdmf")
        for seed in range(first, first + count):
            written, series = trial(seed, folder / str(seed), seconds)
            assert series[:, 0].tolist() == whole[:, 0].tolist()
            apart.append(np.abs(series - whole).max())
            assert apart[-1] < 1e-8
            within += 0 < written < len(whole)
            print(f"{seed} {SIGNALS[seed % 3].name}: after {written} steps", flush=True)
    print(
        f"{count} runs of {len(whole)} steps resumed to the same times, {within} of them from "
        f"within. The largest difference of a value was {max(apart):.0e}."
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["job"]:
        job(Path(sys.argv[2]))
    else:
        main(*map(int, sys.argv[1:]))
