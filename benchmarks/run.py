"""Runs the benchmarks, each in a job of its own, and writes a report and a scaling plot."""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

Rows = Iterator[list[Any]]
QUAD = "quadrilateral"


@cache
def measure(
    *words: object, ranks: int = 1, script: str = "measure.py", **variables: str
) -> dict[str, Any]:
    """Run a script beside this one, with these environment variables."""
    print(f"  {' '.join(map(str, words))} on {ranks} ranks", file=sys.stderr, flush=True)
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    path = Path(__file__).with_name(script)
    command = [mpiexec, "-n", str(ranks), sys.executable, path, *map(str, words)]
    # With fewer cores than ranks, a waiting MPICH rank must give way.
    crowded = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"} if ranks > (os.cpu_count() or 1) else {}
    output = subprocess.check_output(command, text=True, env=os.environ | crowded | variables)
    return json.loads(output.splitlines()[-1])


def size(n: int) -> int:
    """Cells along a side, of which the quick mode has fewer."""
    return n // 8 if arguments.quick else n


def levels(n: int) -> int:
    """Refinements from a mesh of 16 to 31 cells along a side."""
    return max(n.bit_length() - 5, 1)


def speed(case: str, cell: str, n: int, nested: bool, ranks: int = 1) -> dict[str, Any]:
    """A timed solve."""
    refinements = (3 if cell == "hexahedron" and not arguments.quick else levels(n)) * nested
    return measure("speed", case, cell, n, refinements, arguments.repeats, ranks=ranks)


def timed_solves() -> Iterator[tuple[str, int, dict[str, Any]]]:
    """The name, the ranks and the figures of each."""
    n, cube = size(1024), 24 if arguments.quick else 104
    for label, settings, all_ranks in (
        ("Pyramid, nested", ("thermoforming", QUAD, n, True), (1, 2)),
        ("Pyramid, nested, triangles", ("thermoforming", "triangle", n, True), (1,)),
        ("Steep, nested", ("steep", QUAD, n, True), (1,)),
        ("Wavy mould, nested, triangles", ("wavy", "triangle", n, True), (1,)),
        ("Rippled mould, nested", ("rippled", QUAD, n, True), (1,)),
        ("Drift, nested", ("drift", QUAD, n, True), (1,)),
        ("Soap film, nested, triangles", ("soap_film", "triangle", n, True), (1,)),
        (f"Pyramid, nested, {cube}³", ("thermoforming", "hexahedron", cube, True), (2,)),
        ("Pyramid, one mesh", ("thermoforming", QUAD, n, False), (1, 2)),
        ("Pyramid, one unstructured mesh", ("thermoforming", "unstructured", n, False), (1,)),
    ):
        for ranks in all_ranks:
            yield label, ranks, speed(*settings, ranks)


def solves() -> Rows:
    """Time in Poisson solves."""
    yield ["Problem", "Ranks", "Poisson solves", "Seconds", "Poisson, s", "Outer steps", "∫u"]
    for label, ranks, run in timed_solves():
        times = run["seconds"] / run["poisson"], run["seconds"], run["poisson"]
        integral = f"{run['integral']:.9f}"
        yield [label, ranks, *(f"{t:.2f}" for t in times), run["iterations"], integral]


def phases() -> Rows:
    """The percentage of the time in each phase, on 1 rank."""
    columns = {
        "Meshes and problems": ("refinement", "transfer", "problem"),
        "Assembly": ("assembly",),
        "Multigrid set-up": ("multigrid", "factorization"),
        "State solves": ("state",),
        "Obstacle solves": ("obstacle",),
        "Newton systems": ("newton",),
        "Judge": ("judge",),
    }
    yield ["Problem", *columns]
    for label, ranks, run in timed_solves():
        spent = (sum(run["work"]["seconds"].get(k, 0) for k in keys) for keys in columns.values())
        if ranks == 1:
            yield [label, *(round(100 * seconds / run["seconds"]) for seconds in spent)]


def general() -> Rows:
    """Elastic and quadratic problems, nested, in linear solves of their own kind, on 1 rank."""
    yield ["Problem", "Unknowns", "Linear solves", "Seconds", "Linear, s", "Peak MB", "Linear, MB"]
    for label, case, degree, cell, coarsest, refinements in (
        ("Punch", "punch", 1, QUAD, 22, 5),
        ("Punch, triangles", "punch", 1, "triangle", 22, 5),
        ("Punch, P2 triangles", "punch", 2, "triangle", 11, 5),
        ("Resting block", "resting", 1, QUAD, 22, 5),
        ("Hot punch", "hot_punch", 1, QUAD, 22, 5),
        ("Punch, hexahedra", "punch", 1, "hexahedron", 9, 3),
        ("Rough punch", "rough_punch", 1, QUAD, 22, 5),
        ("Rough punch, hexahedra", "rough_punch", 1, "hexahedron", 12, 2),
        ("Pyramid, Q2", "thermoforming", 2, QUAD, 16, 5),
        ("Pyramid, P2 triangles", "thermoforming", 2, "triangle", 16, 5),
    ):
        refinements = 1 if arguments.quick else refinements
        settings = case, degree, cell, coarsest << refinements
        run = measure("general", *settings, refinements, arguments.repeats)
        peaks = measure("general", *settings, refinements, 0), measure("linear_memory", *settings)
        times = run["seconds"] / run["linear"], run["seconds"], run["linear"]
        sizes = (round(peak["bytes"] / 1e6) for peak in peaks)
        yield [label, run["unknowns"], *(f"{t:.2f}" for t in times), *sizes]


_CONSTRAINED = (
    ("Norm bound", "saturated", QUAD, 22, 5),
    ("Simplex", "phases", QUAD, 16, 5),
    ("Ball", "on_a_ball", QUAD, 22, 5),
    ("Ball of triangles", "on_triangles", QUAD, 22, 5),
    ("Ball, hexahedra", "on_a_ball", "hexahedron", 9, 3),
    ("Ball of triangles, hexahedra", "on_triangles", "hexahedron", 9, 3),
)


def constraints() -> Rows:
    """Curved obstacles, a norm bound and a simplex, nested, in linear solves of their own kind."""
    yield ["Problem", "Unknowns", "Linear solves", "Seconds", "Linear, s"]
    for label, case, cell, coarsest, refinements in _CONSTRAINED:
        refinements = 1 if arguments.quick else refinements
        settings = case, 1, cell, coarsest << refinements
        run = measure("general", *settings, refinements, arguments.repeats)
        times = run["seconds"] / run["linear"], run["seconds"], run["linear"]
        yield [label, run["unknowns"], *(f"{t:.2f}" for t in times)]


def constraint_counts() -> Rows:
    """The linear systems, and in brackets all their Krylov iterations, from zero on one mesh."""
    yield ["Problem", *(f"{size(64) << k}²" for k in range(4))]
    for label, case, cell, *_ in *_CONSTRAINED[:4], ("Rough punch", "rough_punch", QUAD):
        works = (measure("general", case, 1, cell, size(64) << k, 0, 0)["work"] for k in range(4))
        yield [label, *(f"{w['obstacle_steps']} ({w['inner_krylov_iterations']})" for w in works)]


def general_counts() -> Rows:
    """Outer steps, and in brackets the Krylov iterations for each linear system, on one mesh."""
    yield ["Problem", "Coarsest mesh", "That mesh", "Halved", "Twice", "Three times"]
    for label, case, degree, cell, n in (
        ("Punch", "punch", 1, QUAD, 64),
        ("Punch, P2 triangles", "punch", 2, "triangle", 32),
        ("Resting block", "resting", 1, "triangle", 64),
        ("Hot punch", "hot_punch", 1, QUAD, 64),
        ("Pyramid, Q2", "thermoforming", 2, QUAD, 48),
        ("Pyramid, P2 triangles", "thermoforming", 2, "triangle", 48),
    ):
        row = [label, f"{size(n)}²"]
        for k in range(4):
            run = measure("general", case, degree, cell, size(n) << k, 0, 0)
            work, steps = run["work"], run["iterations"]
            inner = work["inner_krylov_iterations"] / (work["obstacle_steps"] + work["state_steps"])
            block = f", {work['krylov_iterations'] / steps:.1f}" * bool(work["krylov_iterations"])
            row.append(f"{steps} ({inner:.1f}{block})")
        yield row


def time_steps() -> Rows:
    """One step of a parabolic obstacle problem, beside SNES VI with MUMPS."""
    yield ["Mesh", "Milliseconds", "SNES VI's", "Times as fast", "Largest difference in u"]
    for n in (16, 48, 128)[: 1 if arguments.quick else None]:
        run = measure("time_steps", n, arguments.repeats)
        times = 1e3 * run["seconds"], 1e3 * run["peer"], run["peer"] / run["seconds"]
        yield [f"{n}²", *(f"{t:.1f}" for t in times), f"{run['apart']:.0e}"]


def evolving() -> Rows:
    """One step of evolve beside one of a plain loop, and its memory over many."""
    yield ["Mesh", "Milliseconds", "A plain loop's", "Ratio"]
    for n in (16, 48, 128)[: 1 if arguments.quick else None]:
        run = measure("overhead", n, arguments.repeats, script="steps.py")
        times = (f"{1e3 * seconds:.1f}" for seconds in run.values())
        yield [f"{n}²", *times, f"{run['seconds'] / run['plain']:.2f}"]
    run = measure("memory", steps := 5 * size(1000), script="steps.py")
    yield [f"MB after {steps // 10} and {steps} steps", *(f"{mb:.1f}" for mb in run.values()), ""]


def tolerances() -> Rows:
    """The error of evolve, and for the put the equal steps that have the same."""
    front = "Front: steps", "Error"
    yield ["Tolerance", *front, "Put: steps", "Error", "Equal steps", "At the end", "Equal steps"]
    put = measure("put", 3 if arguments.quick else 5, script="steps.py")
    for exponent, (tolerance, (steps, *pairs)) in enumerate(put.items(), start=3):
        run = measure("front", exponent, script="steps.py")
        figures = (
            f"{value:{style}}" for value, style in zip(pairs, (".1e", ".0f") * 2, strict=True)
        )
        yield [tolerance, run["steps"], f"{run['error']:.1e}", steps, *figures]


def indentation() -> Rows:
    """Rubber with ν = 0.49, which one call of evolve indents by half its height."""
    yield ["Elements", "Mesh", "Depth reached", "Linear solves"]
    for label, mixed in ("Q1", 0), ("P2 and P1", 1):
        for n in (8, 16, 32)[: 1 if arguments.quick else None]:
            yield [
                label,
                f"{2 * n} × {n}",
                *measure("rubber", n, mixed, script="steps.py").values(),
            ]


def ball() -> Rows:
    """The ball obstacle, nested, to compare with PETSc's ex9."""
    n = size(1024)
    run = measure("ball", n, levels(n), arguments.repeats)
    yield ["Mesh", "Seconds", "Mean error", "Largest error"]
    yield [f"{n}²", f"{run['seconds']:.1f}", *(f"{run[k]:.3e}" for k in ("mean", "largest"))]


def quadratic() -> Rows:
    """The ball in degree 2: the error in H¹₀, and the deepest violation between nodes."""
    yield ["Mesh", "P2, error", "P2, violation", "Q2, error", "Q2, violation"]
    for n in map(size, (16, 32, 64, 128, 256)):
        runs = (measure("quadratic", cell, n) for cell in ("triangle", QUAD))
        yield [f"{n}²", *(f"{value:.1e}" for run in runs for value in run.values())]


def first_run() -> Rows:
    """The seconds for the pyramid on 32² cells."""
    with tempfile.TemporaryDirectory() as empty:
        run = measure("first_solve", "thermoforming", XDG_CACHE_HOME=empty)
    yield ["With an empty cache", "Once more"]
    yield [f"{run[k]:.2f}" for k in ("first", "second")]


def speedup() -> Rows:
    """Speed-up on 2 ranks."""
    yield ["Path", "QVI", "Poisson"]
    for nested in (True, False):
        one, two = (speed("thermoforming", QUAD, size(1024), nested, ranks) for ranks in (1, 2))
        yield [
            "nested" if nested else "one mesh",
            *(f"{one[k] / two[k]:.2f}" for k in ("seconds", "poisson")),
        ]


def scaling() -> Rows:
    """Cost per node, nested, on 1 rank unless stated."""
    yield ["Mesh", "µs per node", "Poisson, µs per node", "Peak bytes per node", "On 2 ranks"]
    runs = {n: speed("thermoforming", QUAD, n, True) for n in map(size, (640, 1024, 2048))}
    for n, run in runs.items():
        peaks = (measure("memory", "thermoforming", n, levels(n), ranks=k) for k in (1, 2))
        yield [
            f"{n}²",
            *(f"{1e6 * run[k] / run['nodes']:.1f}" for k in ("seconds", "poisson")),
            *(round(peak["bytes"] / run["nodes"]) for peak in peaks),
        ]
    axes = Figure(figsize=(5.5, 4), layout="constrained").add_subplot(
        xlabel="cells", ylabel="seconds"
    )
    for key, label in (("seconds", "the QVI, nested"), ("poisson", "one Poisson solve")):
        axes.loglog(
            *zip(*((r["nodes"], r[key]) for r in runs.values()), strict=True), "o-", label=label
        )
    axes.set_xticks([run["nodes"] for run in runs.values()], [f"{n}²" for n in runs])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_minor_formatter("")
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(arguments.out / "scaling.png", dpi=120)


def memory() -> Rows:
    """Peak memory of the pyramid, summed over ranks."""
    yield ["Path", "Ranks", "QVI, MB", "Poisson, MB", "Ratio"]
    n = size(1024)
    for nested, ranks in ((True, 1), (True, 2), (False, 1), (False, 2)):
        ours, unit = (
            measure("memory", what, n, refinements, ranks=ranks)["bytes"]
            for what, refinements in (("thermoforming", nested * levels(n)), ("poisson", 0))
        )
        path = "nested" if nested else "one mesh"
        yield [path, ranks, round(ours / 1e6), round(unit / 1e6), f"{ours / unit:.2f}"]


def share() -> Rows:
    """Peak memory of the nested pyramid by the number of ranks, and of the smallest solve."""
    yield ["Ranks", "Most on a rank, MB", "In all, MB", "At 16², MB", "Further bytes per node"]
    n = size(1024)
    for count in (1, 2, 4, 8)[: 2 if arguments.quick else None]:
        run, idle = (measure("memory", "thermoforming", k, levels(k), ranks=count) for k in (n, 16))
        yield [
            count,
            *(round(b / 1e6) for b in (run["most"], run["bytes"], idle["bytes"])),
            round((run["bytes"] - idle["bytes"]) / (n + 1) ** 2),
        ]


def refinement() -> Rows:
    """One refinement, in Poisson solves on the refined mesh."""
    yield ["Cells", "1 rank", "2 ranks"]
    for cell, n, power in ((QUAD, 512, "²"), ("triangle", 512, "²"), ("hexahedron", 40, "³")):
        runs = (measure("refinement", cell, size(n), arguments.repeats, ranks=k) for k in (1, 2))
        yield [f"{size(n)}{power}, {cell}", *(f"{r['seconds'] / r['poisson']:.2f}" for r in runs)]


def hypre() -> Rows:
    """The time with hypre's coarsening as a share of that with GAMG's, on one mesh."""
    yield ["Case", "1 rank", "2 ranks"]
    for label, case, cell, n in (
        ("Pyramid, {}² quadrilaterals", "thermoforming", QUAD, size(600)),
        ("Pyramid, {}² unstructured", "thermoforming", "unstructured", size(500)),
        ("Pyramid, {}³ hexahedra", "thermoforming", "hexahedron", size(44)),
        ("Steep, {}² triangles", "steep", "triangle", size(300)),
        ("Steep, {}² unstructured", "steep", "unstructured", size(300)),
    ):
        runs = (measure("coarsening", case, cell, n, arguments.repeats, ranks=k) for k in (1, 2))
        yield [label.format(n), *(f"{r['share']:.2f}" if r else "no hypre" for r in runs)]


def recipe() -> Rows:
    """Against the paper's recipe: path following and sparse factorisations."""
    yield [
        "Case",
        "Recipe, s",
        "Its factorisations",
        "Times faster, one mesh",
        "Times faster, nested",
    ]
    for case, cell, n, method, refinements in (
        ("thermoforming", QUAD, 40 if arguments.quick else 300, "globalized", 2),
        ("steep", "triangle", 20 if arguments.quick else 150, "newton", 1),
    ):
        run = measure("recipe", case, cell, n, method, refinements)
        seconds, work = run["recipe"]["seconds"], run["recipe"]["work"]
        systems = work["obstacle_steps"] + work["state_steps"] + run["recipe"]["iterations"]
        yield [
            f"{case}, {n}² {cell}s, `{method}`",
            f"{seconds:.0f}",
            systems,
            *(f"{seconds / run[k]:.0f}" for k in ("single", "nested")),
        ]


def cold() -> Rows:
    """Obstacle steps of a plain VI from zero, by contact set."""
    steps = {n: measure("cold_steps", n) for n in map(size, (128, 256, 512))}
    yield ["Mesh", *steps[size(128)]]
    yield from ([f"{n}²", *row.values()] for n, row in steps.items())


def iterations() -> Rows:
    """Outer steps on one mesh, and in brackets the most block GMRES iterations to 1e-8."""
    sizes = [size(64 * 2**k) for k in range(5)][3 * arguments.quick :]
    yield ["Case", *(f"{n}²" for n in sizes)]
    for case in ("thermoforming", "steep"):
        yield [
            case,
            *("{outer} ({gmres})".format(**measure("block_iterations", case, n)) for n in sizes),
        ]


def ranks() -> Rows:
    """Outer / obstacle / block / inner iterations by the number of ranks, and ∫u, at 256²."""
    yield ["Ranks", "Pyramid, nested", "∫u", "Steep, nested", "∫u", "Pyramid, one mesh", "∫u"]
    n, kinds = size(256), ("obstacle_steps", "krylov_iterations", "inner_krylov_iterations")
    for count in (1, 2, 8, 24)[: 2 if arguments.quick else None]:
        row = [count]
        for case, nested in (("thermoforming", True), ("steep", True), ("thermoforming", False)):
            run = measure("counts", case, n, nested * levels(n), ranks=count)
            steps = run["iterations"], *(run["work"][kind] for kind in kinds)
            row += [" / ".join(map(str, steps)), f"{run['integral']:.9f}"]
        yield row


def gradient() -> Rows:
    """A gradient as a share of a solve on one mesh."""
    shares = measure("gradient", size(512))
    yield list(shares)
    yield [f"{share:.2f}" for share in shares.values()]


accuracy = partial(measure, script="accuracy.py")
KNOWN = {"Ball": "Ball", "Heated": "Heated sheet", "LShape": "L-shape", "PapersFirst": "Test 1"}


def effectivity() -> Rows:
    """The estimate over the true error, from the third level of an adaptive solve to its end."""
    yield ["Problem", "Degree 1", "Degree 2"]
    for name, label in KNOWN.items():
        most = size(2000 if name == "PapersFirst" else 100_000)
        runs = (accuracy("effectivity", name, k, most)["ratios"][2:] for k in (1, 2))
        yield [label, *(f"{min(ratios):.2f} to {max(ratios):.2f}" for ratios in runs)]


def adaptive() -> Rows:
    """Adaptive P2 to an estimate of 1e-3, with the shares of its time in percent."""
    names = "Levels", "Unknowns", "Estimate", "True error", "Largest rank / mean", "Seconds"
    yield ["Problem", "Ranks", *names, "Adapting", "Survey"]
    for name in ("Ball", "Heated"):
        for count in (1, 3):
            run = _adaptive(name, count)
            errors = (f"{run[key]:.1e}" for key in ("estimate", "error"))
            rest = f"{run['balance']:.2f}", f"{run['seconds']:.1f}"
            shares = (f"{100 * run[key]:.0f}" for key in ("adapting", "survey"))
            yield [KNOWN[name], count, run["levels"], run["unknowns"], *errors, *rest, *shares]


def _adaptive(name: str, count: int) -> dict[str, Any]:
    tolerance = 1e-2 if arguments.quick else 1e-3
    return accuracy("adaptive", name, tolerance, arguments.repeats, ranks=count)


def uniform() -> Rows:
    """Nested uniform meshes, and the time to 1e-3 at the rate between the last two."""
    names = "Unknowns", "True error", "Seconds", "Rate", "Unknowns for 1e-3", "Seconds for 1e-3"
    yield ["Problem", "Degree", *names, "Over the adaptive time"]
    for name, degree, most in ("Ball", 1, 7), ("Ball", 2, 5), ("Heated", 1, 8), ("Heated", 2, 4):
        most -= 3 * arguments.quick
        before, run = (
            accuracy("uniform", name, degree, k, arguments.repeats) for k in (most - 1, most)
        )
        rate = -math.log(run["error"] / before["error"], run["unknowns"] / before["unknowns"])
        growth = (run["error"] / 1e-3) ** (1 / rate)
        seconds, ours = growth * run["seconds"], _adaptive(name, 1)["seconds"]
        measured = run["unknowns"], f"{run['error']:.1e}", f"{run['seconds']:.1f}", f"{rate:.2f}"
        needed = f"{growth * run['unknowns']:.2g}", f"{seconds:.3g}", f"{seconds / ours:.2g}"
        yield [KNOWN[name], degree, *measured, *needed]


def adaptive_memory() -> Rows:
    """The peak memory of an adaptive run, and of one solve on its last mesh, in MB."""
    yield ["Problem", "Degree", "Tolerance", "Unknowns", "Adaptive", "One solve", "Ratio"]
    for name, degree, tolerance in (
        ("Ball", 2, 1e-3),
        ("Heated", 2, 1e-3),
        ("Ball", 2, 1e-4),
        ("Heated", 2, 5e-5),
        ("Ball", 1, 7e-3),
    ):
        with tempfile.TemporaryDirectory() as folder:
            path, tolerance = Path(folder, "last.qvi"), tolerance * (30 if arguments.quick else 1)
            run = accuracy("adaptive_memory", name, degree, tolerance, path)
            ours, one = run["bytes"], accuracy("single_memory", name, degree, path)["bytes"]
        sizes = run["unknowns"], ours // 10**6, one // 10**6
        yield [KNOWN[name], degree, f"{tolerance:.0e}", *sizes, f"{ours / one:.2f}"]


def moulds() -> Rows:
    """Reading a mould and finding its height at the nodes, in Poisson solves on those nodes."""
    yield ["File", "Triangles", "Nodes", "Poisson solves", "Seconds", "Peak MB"]
    others = "binary.ply", "grid.xyz", "ascii.stl", "text.obj", "ascii.ply", "scattered.xyz"
    for name, n in (
        *(("binary.stl", size(n)) for n in (500, 1000, 2000)),
        *((name, size(1000)) for name in (*others, "fan.stl")),
    ):
        with tempfile.TemporaryDirectory() as folder:
            file = measure("write", name, n, folder, script="moulds.py")
            run = measure("heights", name, n, folder, arguments.repeats, script="moulds.py")
        figures = f"{run['ratio']:.1f}", f"{run['seconds']:.1f}", run["bytes"] // 10**6
        yield [name, file["triangles"], (n + 1) ** 2, *figures]


def forming() -> Rows:
    """A sheet that is formed into a cup, on 1 rank."""
    yield ["Nodes", "Linear systems", "Seconds", "In linear solves", "Peak MB"]
    for nodes in (20_000, 200_000):
        run = measure("cup", nodes // (100 if arguments.quick else 1), script="forming.py")
        times = f"{run['seconds']:.0f}", f"{run['seconds'] / run['unit']:.0f}"
        yield [run["nodes"], run["solves"], *times, run["bytes"] // 10**6]


TIMES = solves, phases, speedup, time_steps, ball, recipe, first_run, refinement, scaling, hypre
COUNTS = memory, share, cold, iterations, general_counts, constraint_counts, quadratic, ranks
ACCURACY = effectivity, adaptive, uniform, adaptive_memory
RUNS = evolving, tolerances, indentation
OTHERS = general, constraints, gradient, moulds, forming
TABLES = {f.__name__: f for f in (*TIMES, *OTHERS, *COUNTS, *ACCURACY, *RUNS)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)} (default: all)")
parser.add_argument("--quick", action="store_true", help="small meshes, to check the scripts")
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--out", type=Path, default=Path("results/bench"))
arguments = parser.parse_args()
if unknown := set(arguments.tables) - TABLES.keys():
    parser.error(f"there is no table {unknown.pop()}")
arguments.out.mkdir(parents=True, exist_ok=True)
for name in arguments.tables or TABLES:
    head, *body = ("| " + " | ".join(map(str, row)) + " |\n" for row in TABLES[name]())
    text = f"{TABLES[name].__doc__}\n\n{head}{'| --- ' * (head.count('|') - 1)}|\n{''.join(body)}"
    print(text, flush=True)
    (arguments.out / f"{name}.md").write_text(text, encoding="utf-8")
