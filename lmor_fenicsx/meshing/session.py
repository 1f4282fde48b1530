"""A gmsh model of the library's own, beside whatever the user has open."""

import ctypes
import os
import signal
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from lmor_fenicsx.errors import LmorError

# gmsh has one state for the whole process, so threads take turns.
LOCK = threading.RLock()

# Options belong to the process, not to a model. These are the ones by which a user's session
# would change what a private model reads, meshes or writes, at gmsh's defaults.
NEUTRAL_OPTIONS = {
    "General.AbortOnError": 2,
    "General.Terminal": 0,
    "Geometry.ScalingFactor": 1,
    "Geometry.Tolerance": 1e-8,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.Binary": 0,
    "Mesh.ElementOrder": 1,
    "Mesh.Format": 10,
    "Mesh.IgnoreParametrization": 0,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MshFileVersion": 4.1,
    "Mesh.PartitionConvertMsh2": 1,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.SaveAll": 0,
    "Mesh.ScalingFactor": 1,
    "Mesh.SecondOrderIncomplete": 0,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.SwitchElementTags": 0,
}


def import_gmsh() -> Any:
    """The gmsh module. It is imported late, because it needs graphics libraries to load."""
    try:
        import gmsh
    except ImportError as error:
        raise LmorError("gmsh is not installed. Install it with: pip install gmsh") from error
    except OSError as error:
        raise LmorError(
            f"gmsh could not be loaded ({error}). On Debian and Ubuntu, install its libraries "
            "with: apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
        ) from error
    return gmsh


@contextmanager
def private_model(options: Mapping[str, float] | None = None) -> Iterator[Any]:
    """Give the gmsh module with a new, empty, silent model as its current one.

    On leaving, the model is removed, and the user's session, if there is one, has its current
    model and its options back. Works on any thread, and may be nested.

    Args:
        options: Numeric gmsh options for this model. Pass them here: of the options set inside
            the block, only those in `NEUTRAL_OPTIONS` are undone.
    """
    gmsh = import_gmsh()
    with LOCK, ExitStack() as undo:
        if gmsh.isInitialized():
            undo.enter_context(_session_kept(gmsh))
        else:
            with _process_kept():
                gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for option, value in {**NEUTRAL_OPTIONS, **(options or {})}.items():
            undo.callback(gmsh.option.setNumber, option, gmsh.option.getNumber(option))
            gmsh.option.setNumber(option, value)
        name = f"lmor-{uuid.uuid4().hex}"
        gmsh.model.add(name)
        undo.callback(gmsh.model.remove)
        undo.callback(gmsh.model.setCurrent, name)
        yield gmsh


@contextmanager
def _session_kept(gmsh: Any) -> Iterator[None]:
    """Put back the current model, and the bounding box from which gmsh takes its mesh size.

    That box belongs to the process and cannot be set; it follows the model last synchronized.
    """
    current = gmsh.model.getCurrent()
    corners = [
        [gmsh.option.getNumber(f"General.{side}{axis}") for axis in "XYZ"]
        for side in ("Min", "Max")
    ]
    try:
        yield
    finally:
        gmsh.model.add("lmor-bounding-box")
        for corner in corners:
            gmsh.model.geo.addPoint(*corner)
        gmsh.model.geo.synchronize()
        gmsh.model.remove()
        gmsh.model.setCurrent(current)


@contextmanager
def _process_kept() -> Iterator[None]:
    """Put back the signal handlers that starting gmsh resets, and the paths that it extends."""
    # The C library is used because Python sets handlers on the main thread only.
    sigaction = ctypes.CDLL(None).sigaction
    actions = {number: ctypes.create_string_buffer(512) for number in signal.Signals}
    for number, action in actions.items():
        sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)
        for variable in ("PATH", "PYTHONPATH"):
            if variable in os.environ:
                os.putenv(variable, os.environ[variable])
            else:
                os.unsetenv(variable)
