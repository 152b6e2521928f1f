"""Forms seeded random moulds: python tests/random_moulds.py COUNT FIRST [OPTION ...].

It fails if a node of any part is inside its mould, or if more than one in twenty is not formed.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import meshio
import moulds
import numpy as np

_SECONDS = 900
_INSIDE = 1e-6  # Of the largest coordinate, which an STL file holds to seven digits.


def formed(seed, options):
    """Whether it is, and whether any node is inside."""
    triangles, words, text = moulds.random_mould(seed)
    with tempfile.TemporaryDirectory() as folder:
        words = moulds.write(Path(folder, "mould.stl"), triangles), *words, *options
        out, began = Path(folder, "out"), time.perf_counter()
        command = sys.executable, "-m", "dolfinx_qvi", "form", *words, "--out", out
        job = subprocess.run(
            [*command, f"--max-seconds={_SECONDS}"], capture_output=True, text=True
        )
        line = f"{seed:5d}  {time.perf_counter() - began:4.0f} s  {text}: "
        if job.returncode:
            print(line + job.stderr.strip().splitlines()[-1], flush=True)
            return False, False
        summary, part = (
            json.loads((out / "summary.json").read_text()),
            meshio.read(out / "fields.xdmf"),
        )
    depth = moulds.depth_inside(triangles, part.points) / np.abs(triangles).max()
    share = summary["thinnest"] / summary["settings"]["thickness"]
    figures = f"{share:.1%} at the thinnest, {summary['formed']:.0%} formed, {depth:.0e} inside"
    print(f"{line}{len(part.points)} nodes, {figures}", flush=True)
    return True, depth > _INSIDE


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:3])
    good, inside = np.sum([formed(first + i, sys.argv[3:]) for i in range(count)], axis=0)
    print(f"{good} of {count} are formed, and {inside} have a node inside their mould.")
    sys.exit(bool(inside or good < 0.95 * count))
