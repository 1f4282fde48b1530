"""Reading a mesh leaves the user's gmsh session, threads and signal handlers alone."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import gmsh
import numpy as np
import pytest

import mesh_files
from lmor_fenicsx import LmorError, read_mesh
from lmor_fenicsx.meshing.session import NEUTRAL_OPTIONS, private_model
from mesh_files import PLATES, SQUARE, cell_count, measure, midpoints, msh2, same

read = mesh_files.read  # a fixture


@pytest.fixture
def session():
    """A user's own gmsh session, with a square that is not yet meshed."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("mine")
    gmsh.model.occ.addRectangle(0, 0, 0, 30, 30)
    gmsh.model.occ.synchronize()
    yield gmsh.model
    gmsh.finalize()


def test_a_live_model_is_read_and_not_changed(session):
    with pytest.raises(LmorError, match="Generate it"):
        read_mesh(session, MPI.COMM_SELF)
    session.addPhysicalGroup(1, [4], name="left")
    session.mesh.generate(2)
    nodes = session.mesh.getNodes()[1]
    data = read_mesh(session, MPI.COMM_SELF)
    assert measure(data) == pytest.approx(900)
    assert same(data.facets("left"), midpoints(data, 1)[0] == 0)
    assert np.array_equal(session.mesh.getNodes()[1], nodes)


def test_the_users_session_and_a_file_leave_each_other_alone(session, read):
    def state():
        session.mesh.clear()
        session.mesh.generate(2)
        options = [gmsh.option.getNumber(name) for name in NEUTRAL_OPTIONS]
        nodes = len(session.mesh.getNodes()[0])
        return session.list(), session.getCurrent(), len(gmsh.view.getTags()), options, nodes

    session.add("a later one")
    session.setCurrent("mine")
    gmsh.option.setNumber("Mesh.RecombineAll", 1)
    before = state()
    field = '$NodeData\n1\n"u"\n1\n0\n3\n0\n1\n4\n1 0\n2 0\n3 0\n4 0\n$EndNodeData\n'
    assert cell_count(read(msh2() + field)) == 2
    assert read(PLATES + "Mesh.ElementOrder = 2;\n", ".geo").mesh.topology.cell_name() == "triangle"
    with pytest.raises(LmorError, match="damaged"):
        read(msh2(SQUARE[:3]))
    assert state() == before


def test_reading_off_the_main_thread(read):
    with ThreadPoolExecutor(1) as pool:
        assert cell_count(pool.submit(read, msh2()).result()) == 2
    assert not gmsh.isInitialized()


def test_private_models_nest_and_take_turns():
    def count_points(count):
        with private_model():
            for k in range(count):
                gmsh.model.geo.addPoint(k, 0, 0)
                with private_model():
                    gmsh.model.addDiscreteEntity(0)
            gmsh.model.geo.synchronize()
            return len(gmsh.model.getEntities())

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(count_points, range(8))) == list(range(8))


def test_gmsh_is_loaded_late_and_leaves_signal_handlers_alone():
    program = """
import signal, sys
from lmor_fenicsx.meshing.session import private_model

print("gmsh" in sys.modules)
for number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGINT):
    signal.signal(number, lambda number, frame: print(number))
with private_model():
    pass
for number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGINT):
    signal.raise_signal(number)
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=60)
    assert output.split() == ["False", *map(str, [signal.SIGPIPE, signal.SIGTERM, signal.SIGINT])]


def test_a_missing_gmsh_is_explained(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(LmorError, match="pip install gmsh"):
        read(msh2())
