"""Solves random problems at default settings, with SNES VI beside: ``make stress``.

It fails if any answer is wrong, any process crashes, any problem is lost that SNES VI solves, too
few of a family are solved, or `verify` refuses an answer or passes it with a planted error.
"""

import argparse
import json
import math
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

SOLVED = 1e-7  # The largest defect of a solution.
SAME = 1e-5  # Two solutions of a problem that has only one differ by less.
SECONDS = 300  # For one problem. A solve that takes longer counts as a crash.
# Each family's share of the count. The first two are scalar, in degrees 1 and 2.
SHARES = {"linear": 1, "quadratic": 0.2, "vector": 0.2, "mixed": 0.2, "bodies": 0.2}
SHARES |= {"nodal": 0.2, "obstacles": 0.2, "adaptive": 0.3}
# The largest coefficient of friction in each of three more. In the last two it is the only one.
FRICTION = {"friction": 1, "rough": 2, "sticking": math.inf}
SHARES |= {"friction": 0.3, "rough": 0.1, "sticking": 0.1}
FAULTS = "wrong", "crashed", "lost", "misjudged"
LEAST_SOLVED = {"adaptive": 0.95, "rough": 0.9, "sticking": 0.9}  # Of the other families, 98%.
PLANTED = 1e-5  # The relative size of the errors that are put into each answer.


def draw(family, seed):
    from random_bodies import random_body
    from random_constraints import random_constraints
    from random_friction import random_friction
    from random_problems import random_problem
    from random_systems import FAMILIES, random_system

    if family == "bodies":
        return random_body(seed)
    if family in ("nodal", "obstacles"):
        return random_constraints(family, seed)
    if family in FRICTION:
        return random_friction(seed, FRICTION[family])
    if family in FAMILIES:
        return random_system(family, seed)
    return random_problem(seed, degree=1 + (family == "quadratic"))


def trial(seed, monitor=False, family="linear"):
    """What happens to one problem. The verdict is "solved", "unsolved" or one of the faults."""
    if family == "adaptive":
        import random_accuracy

        return random_accuracy.trial(seed, monitor)
    from peer import defect, snes_vi
    from support import gathered

    ours, theirs, started = draw(family, seed), draw(family, seed), time.perf_counter()
    for result in solutions(ours, monitor):
        if not result.converged or (worst := defect(ours)) > SOLVED:
            break
        if result.parameter == getattr(ours, "until", None):
            break  # The history has then not yet followed the step.
    seconds = time.perf_counter() - started
    peer, apart = math.inf, False
    if not hasattr(theirs, "rules"):  # SNES VI knows only bounds.
        snes_vi(theirs)
        peer = defect(theirs)
    # On a fine mesh only a defect far below the tolerance rules out a smooth error.
    if ours.unique and peer <= 1e-13:
        u, reference = gathered(ours.u), gathered(theirs.u)
        apart = abs(u - reference).max() > SAME * abs(reference).max()
    if not result.converged:
        verdict = "lost" if peer <= SOLVED else "unsolved"
    else:
        verdict = "wrong" if worst > SOLVED or apart else "solved"
    ratios, remark = {}, result.reason
    if verdict == "solved":
        ratios, mistake = judgements(ours, seed)
        verdict, remark = ("misjudged", mistake) if mistake else (verdict, remark)
    kinds = "start", "newton", "damped", "fixed_point", "zero"
    rungs = [record.step for record in result.history if record.step not in kinds]
    return {
        "seed": seed,
        "verdict": verdict,
        "peer": bool(peer <= SOLVED),
        "rung": rungs[-1] if rungs else "first",
        "seconds": round(seconds, 2),
        "problem": f"{ours.description}: {remark}",
        "steps": result.work.obstacle_steps,
        "ratios": ratios,
    }


def solutions(problem, monitor):
    """The one result, or that of each step of a history."""
    import dolfinx_qvi as qvi

    options = {"raise_on_failure": False, "monitor": monitor}
    if not hasattr(problem, "until"):
        return [qvi.solve(problem, **options)]
    return qvi.evolve(problem, problem.time, problem.until, **problem.steps, **options)


def judgements(problem, seed):
    """The defect over the size of each planted error, and any false verdict."""
    import planting

    import dolfinx_qvi as qvi

    if not (certificate := qvi.verify(problem)).passed:
        return {}, f"the answer is {certificate}"
    ratios = {}
    for k, kind in enumerate(planting.KINDS):
        if certificate := planting.judged(problem, kind, 3 * seed + k, PLANTED):
            if certificate.passed or not certificate.conclusive:
                return ratios, f"with a {kind} error it is {certificate}"
            ratios[kind] = certificate.defect / PLANTED
    return ratios, None


def supervised(family, seeds):
    """The reports on these seeds, from a process that is started again after each crash."""
    reports = []
    while len(reports) < len(seeds):
        command = [
            sys.executable,
            __file__,
            "--family",
            family,
            "--work",
            *map(str, seeds[len(reports) :]),
        ]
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


def work(family, seeds, monitor):
    import faulthandler

    for seed in seeds:
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        print(json.dumps(trial(seed, monitor, family)), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--family", choices=SHARES, help="only this one, with the whole count")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--work", type=int, nargs="+", help="only report on these seeds")
    parser.add_argument("--monitor", action="store_true", help="with --work, show each solve")
    arguments = parser.parse_args()
    if arguments.work:
        return work(arguments.family or "linear", arguments.work, arguments.monitor)
    failed = False
    for family, share in ({arguments.family: 1} if arguments.family else SHARES).items():
        print(f"The {family} family:", flush=True)
        seeds = range(arguments.first, arguments.first + math.ceil(share * arguments.count))
        failed |= fails(family, seeds, arguments.jobs)
    return int(failed)


def fails(family, seeds, jobs):
    with ThreadPoolExecutor(jobs) as pool:
        shares = pool.map(partial(supervised, family), [seeds[i::jobs] for i in range(jobs)])
        reports = [report for share in shares for report in share]
    verdicts = Counter(report["verdict"] for report in reports)
    solved = [report for report in reports if report["verdict"] == "solved"]
    print(", ".join(f"{verdicts[name]} {name}" for name in ("solved", "unsolved", *FAULTS)))
    (accuracies if family == "adaptive" else rungs_and_defects)(reports, solved)
    slowest = sorted(solved, key=lambda report: -report["seconds"])[:5]
    print("Slowest seeds:", {report["seed"]: report["seconds"] for report in slowest})
    enough = LEAST_SOLVED.get(family, 0.98) * len(reports)
    return any(verdicts[name] for name in FAULTS) or len(solved) < enough


def accuracies(reports, solved):
    worst = sorted(solved, key=lambda report: -report["ratio"])[:3]
    print("The largest true errors, in tolerances:", {r["seed"]: r["ratio"] for r in worst})


def rungs_and_defects(reports, solved):
    print(f"SNES VI with LU solved {sum(report['peer'] for report in reports)}")
    print("Solved on each rung:", dict(Counter(report["rung"] for report in solved).most_common()))
    ratios = sorted((r, report["seed"]) for report in solved for r in report["ratios"].values())
    near = sum(1 / 3 <= ratio <= 3 for ratio, _ in ratios)
    print(f"Of {len(ratios)} planted errors, the defect is within a factor of 3 of {near}")
    extremes = (f"{ratio:.2g} ({seed})" for ratio, seed in ratios[:3] + ratios[-3:])
    print("The extreme ratios, and their seeds:", *extremes)


if __name__ == "__main__":
    sys.exit(main())
