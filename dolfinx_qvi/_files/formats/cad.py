"""Reads STEP and IGES files as triangles in millimetres, through Gmsh in a process of its own.

Gmsh has one session for each process, sets signal handlers and prints. Its CAD kernel may also
crash or loop on a damaged file.
"""

import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats import cad_process
from dolfinx_qvi._files.formats.source import as_text, decoded
from dolfinx_qvi._files.formats.surfaces import Surface

# Sound files take a few seconds for each megabyte. This leaves room for a busy machine.
_SECONDS, _SECONDS_PER_BYTE = 60.0, 60e-6
_LAUNCHERS = "PMI_", "PMIX_", "OMPI_", "HYDRA_"  # By these, a Gmsh with MPI would join the job.
_INSTALL = "Install the gmsh extra (pip install gmsh), or export the mould as STL"
_REMEDY = "Export it again, or as STL"
# The kernel prints these, leaves out what it could not read, and goes on.
_COMPLAINT = re.compile(r"\*+ *(ERR [^*\n]*)|(Report : \d+ unknown entities)")


def read_step(path: Path) -> Surface:
    """The faces of all its bodies."""
    text = as_text(path.read_bytes())
    if b"END-ISO-10303-21" not in text.upper():
        raise ValueError(f"it is truncated, or is no STEP file. {_REMEDY}")
    return _tessellated(text, "model.step", len(re.findall(rb"=\s*ADVANCED_FACE\s*\(", text)))


def read_iges(path: Path) -> Surface:
    """The faces of all its bodies. The last line counts the lines of each section."""
    text = as_text(path.read_bytes())
    counts = re.search(rb"(?m)^S([ \d]{6}\d)G([ \d]{6}\d)D([ \d]{6}\d)P([ \d]{6}\d)", text)
    if not counts or len(re.findall(rb"(?m)^.{72}[DP]", text)) < int(counts[3]) + int(counts[4]):
        raise ValueError(f"it is truncated, or is no IGES file. {_REMEDY}")
    faces = re.findall(rb"(?m)^ {5}(?:143|144|510).{64}D[ \d]{6}[13579]", text)
    return _tessellated(text, "model.iges", len(faces))


def _tessellated(text: bytes, name: str, faces: int) -> Surface:
    """The triangles of a file that declares so many faces."""
    if importlib.util.find_spec("gmsh") is None:
        raise ValueError(f"STEP and IGES files need Gmsh. {_INSTALL}")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, name), Path(folder, "corners.npy")
        source.write_bytes(text)
        _run(source, target, faces, _SECONDS + _SECONDS_PER_BYTE * len(text))
        points = np.load(target)
    return Surface(points, [np.arange(len(points)).reshape(-1, 3)])


def _run(source: Path, target: Path, faces: int, seconds: float) -> None:
    variables = {name: text for name, text in os.environ.items() if not name.startswith(_LAUNCHERS)}
    try:
        done = subprocess.run(
            [sys.executable, "-P", cad_process.__file__, source, target, str(faces)],
            env=variables | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        raise ValueError(f"Gmsh has not read it within {seconds:.0f} s. {_REMEDY}") from None
    cause = decoded(done.stderr).strip().rpartition("\n")[2].replace(str(source), "it")
    if done.returncode == cad_process.NO_GMSH:
        raise ValueError(
            f"Gmsh cannot be loaded ({cause}). {_INSTALL}. On Debian and Ubuntu it needs the "
            "packages libglu1-mesa, libgl1, libgomp1, libxcursor1, libxft2 and libxinerama1"
        )
    if complaint := _COMPLAINT.search(decoded(done.stdout)):
        cause = (complaint[1] or complaint[2]).strip()
    if done.returncode or complaint:
        raise ValueError(f"Gmsh fails on it ({cause or 'it has crashed'}). {_REMEDY}")
