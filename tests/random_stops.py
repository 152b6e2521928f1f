"""Stops jobs at random moments, and resumes them: python tests/random_stops.py [COUNT] [FIRST]."""

import json
import os
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from support import cli, started

SIGNALS = signal.SIGKILL, signal.SIGTERM, signal.SIGINT
HANGS = 30  # Seconds.

# The hotter the sheet, the more the mould lifts it: fixed-point iteration creeps up.
SLOW_MODEL = """
import dolfinx_qvi as qvi

def make_problem(mesh):
    return qvi.Thermoforming(
        mesh, force=2500.0, mould=0.02, expansion=1.0, gap_offset=0.0, gap_expansion=0.0,
        heating=lambda gap: -0.97 * gap,
    )
"""


def descendants(pid):
    children = []
    with suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            children += (task / "children").read_text().split()
    return [pid, *(p for child in children for p in descendants(int(child)))]


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


def stop(job, number, *, launcher=False):
    """Signal the launcher like a terminal, or the ranks like a scheduler. Returns the output."""
    processes = descendants(job.pid)
    ranks = [pid for pid in processes if descendants(pid) == [pid]]
    try:
        for pid in processes if number == signal.SIGKILL else [job.pid] if launcher else ranks:
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        deadline, printed = time.monotonic() + HANGS, job.communicate(timeout=HANGS)[0]
        while any(map(is_running, processes)):
            assert time.monotonic() < deadline, "a rank has outlived its launcher"
            time.sleep(0.01)
        return printed
    finally:
        for pid in filter(is_running, processes):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def trial(seed, words, folder, whole, seconds):
    """Returns how long the job took to stop, and whether it had a checkpoint by then."""
    random, out = np.random.default_rng(seed), folder / str(seed)
    first, second, _ = random.permutation([1, 2, 3])
    words = *words, "--out", out, "--resume"
    with started("-m", "dolfinx_qvi", "solve", *words, ranks=first) as job:
        time.sleep(random.uniform(0.05, seconds[first]))
        sent = time.monotonic()
        printed = stop(job, SIGNALS[seed % 3], launcher=random.random() < 0.5)
    delay, saved = time.monotonic() - sent, (out / "checkpoint.qvi").exists()
    assert "PETSc.Error" not in printed, printed
    cli(*words, ranks=second)
    summary = summary_in(out)
    assert summary["converged"] and abs(summary["integral_u"] - whole["integral_u"]) < 1e-9
    return delay, saved


def main(count=100, first=0):
    with tempfile.TemporaryDirectory() as name:
        folder, jobs, outcomes = Path(name), [], []
        (model := folder / "model.py").write_text(SLOW_MODEL)
        for words in (
            (model, "--n", 24, "--refine", 1, "--method", "fixed_point", "--max-it", 1000),
            ("steep", "--n", 256),
        ):
            whole, seconds = ("--out", folder / "whole", "--overwrite", "--checkpoint"), {}
            for ranks in 1, 1, 2, 3:  # The first compiles the forms.
                begun = time.monotonic()
                cli(*words, *whole, ranks=ranks)
                seconds[ranks] = time.monotonic() - begun
            jobs.append((words, folder, summary_in(folder / "whole"), seconds))
        for seed in range(first, first + count):
            outcomes.append(trial(seed, *jobs[seed % 2]))
            print(f"{seed} {SIGNALS[seed % 3].name}: ended in {outcomes[-1][0]:.2f} s", flush=True)
    delays, saved = np.transpose(outcomes)
    print(
        f"{count} jobs resumed to the same answer, {saved.sum():.0f} of them from a checkpoint. "
        f"Seconds to stop: median {np.median(delays):.2f}, most {delays.max():.2f}."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
