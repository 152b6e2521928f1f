"""Opens an XDMF file as ParaView or PyVista does, in a process without MPI.

With conda's Open MPI loaded, the XDMF reader in VTK's wheel fails, and corrupts the memory.
"""

import pickle
import subprocess
import sys


def by_vtk(path, *times):
    """The file's times, and its grid as ParaView's reader gives it at each of these, or at none."""
    return _in_a_process("vtk", path, *times)


def by_pyvista(path):
    return _in_a_process("pyvista", path)


def _in_a_process(*words):
    import pytest

    pytest.importorskip("pyvista")
    command = [sys.executable, __file__, *map(str, words)]
    return pickle.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=200).stdout
    )


def _read(kind, path, *times):
    import pyvista
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    if kind == "pyvista":
        return pyvista.read(path)
    reader, grids = vtkXdmfReader(), []
    reader.SetFileName(path)
    reader.UpdateInformation()
    for time in times or [None]:
        reader.Update() if time is None else reader.UpdateTimeStep(float(time))
        grids.append(pyvista.wrap(reader.GetOutputDataObject(0)).copy())
    return reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()), *grids


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(_read(*sys.argv[1:])))
