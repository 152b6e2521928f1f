"""Solves random problems at default settings, with SNES VI beside: ``make stress``.

It fails if any answer is wrong, any process crashes, any problem is lost that SNES VI solves, or
fewer than 98% are solved.
"""

import argparse
import json
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

SOLVED = 1e-7  # The largest defect of a solution.
SAME = 1e-5  # Two solutions of a problem that has only one differ by less.
SECONDS = 300  # For one problem. A solve that takes longer counts as a crash.
FAULTS = "wrong", "crashed", "lost"


def trial(seed, monitor=False):
    """What happens to one problem. The verdict is "solved", "unsolved", "wrong" or "lost"."""
    from peer import defect, snes_vi
    from random_problems import random_problem
    from support import gathered

    import dolfinx_qvi as qvi

    ours, theirs, started = random_problem(seed), random_problem(seed), time.perf_counter()
    result = qvi.solve(ours, raise_on_failure=False, monitor=monitor)
    seconds = time.perf_counter() - started
    snes_vi(theirs)
    u, reference, peer = gathered(ours.u), gathered(theirs.u), defect(theirs)
    # On a fine mesh only a defect far below the tolerance rules out a smooth error.
    comparable = ours.unique and peer <= 1e-13
    apart = abs(u - reference).max() > SAME * abs(reference).max()
    if not result.converged:
        verdict = "lost" if peer <= SOLVED else "unsolved"
    else:
        verdict = "wrong" if defect(ours) > SOLVED or (comparable and apart) else "solved"
    kinds = "start", "newton", "damped", "fixed_point", "zero"
    rungs = [record.step for record in result.history if record.step not in kinds]
    return {
        "seed": seed,
        "verdict": verdict,
        "peer": bool(peer <= SOLVED),
        "rung": rungs[-1] if rungs else "first",
        "seconds": round(seconds, 2),
        "problem": f"{ours.description}: {result.reason}",
    }


def supervised(seeds):
    """The reports on these seeds, from a process that is started again after each crash."""
    reports = []
    while len(reports) < len(seeds):
        command = [sys.executable, __file__, "--work", *map(str, seeds[len(reports) :])]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as worker:
            for line in worker.stdout:
                if line.startswith("{"):
                    reports.append(announced(json.loads(line)))
        if len(reports) < len(seeds):
            crash = {"verdict": "crashed", "peer": False, "problem": f"status {worker.returncode}"}
            reports.append(announced({"seed": seeds[len(reports)], **crash}))
    return reports


def announced(report):
    if report["verdict"] != "solved":
        print(f"seed {report['seed']}: {report['verdict']} ({report['problem']})", flush=True)
    return report


def work(seeds, monitor):
    import faulthandler

    for seed in seeds:
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        print(json.dumps(trial(seed, monitor)), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--work", type=int, nargs="+", help="only report on these seeds")
    parser.add_argument("--monitor", action="store_true", help="with --work, show each solve")
    arguments = parser.parse_args()
    if arguments.work:
        return work(arguments.work, arguments.monitor)

    seeds, jobs = range(arguments.first, arguments.first + arguments.count), arguments.jobs
    with ThreadPoolExecutor(jobs) as pool:
        shares = pool.map(supervised, [seeds[i::jobs] for i in range(jobs)])
        reports = [report for share in shares for report in share]
    verdicts = Counter(report["verdict"] for report in reports)
    solved = [report for report in reports if report["verdict"] == "solved"]
    print(", ".join(f"{verdicts[name]} {name}" for name in ("solved", "unsolved", *FAULTS)))
    print(f"SNES VI with LU solved {sum(report['peer'] for report in reports)}")
    print("Solved on each rung:", dict(Counter(report["rung"] for report in solved).most_common()))
    slowest = sorted(solved, key=lambda report: -report["seconds"])[:5]
    print("Slowest seeds:", {report["seed"]: report["seconds"] for report in slowest})
    return int(any(verdicts[name] for name in FAULTS) or len(solved) < 0.98 * len(reports))


if __name__ == "__main__":
    sys.exit(main())
