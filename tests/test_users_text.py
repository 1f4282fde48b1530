"""Names and titles come out of every picture and file as the text that went in."""

from xml.etree import ElementTree

from mpi4py import MPI

import matplotlib
import numpy as np
import pytest
import skrf
from dolfinx import fem, mesh
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lmor_fenicsx as lmor
from lmor_fenicsx.boards.cli.curves import Curves
from lmor_fenicsx.boards.cli.sweep_plots import magnitude
from lmor_fenicsx.physics import Scattering


@pytest.fixture(scope="module")
def space():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("Lagrange", 1))


def texts_in(path):
    return [each.text for each in ElementTree.parse(path).iterfind(".//{*}text")]


def scattering(names):
    s = np.full((2, len(names), len(names)), 0.25 + 0j)
    return Scattering(np.array([1e9, 2e9]), s, np.full(len(names), 50.0), [], MPI.COMM_SELF, names)


@pytest.mark.parametrize(
    ("name", "drawn"),
    [("T_$1_$2", "T_$1_$2"), (r"$\mu$ <&> \$", r"$\mu$ <&> \$"), ("a\x1b--b", r"a\x1b--b")],
)
def test_a_name_is_drawn_letter_by_letter(space, tmp_path, name, drawn):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        lmor.plot.field(fem.Function(space, name=name), tmp_path / "field.svg")
        curves = Curves.single_ended(scattering([name]), None, [name])
        magnitude(curves).savefig(tmp_path / "curves.svg")
    assert drawn in texts_in(tmp_path / "field.svg")
    assert f"S11: {drawn} to {drawn}" in texts_in(tmp_path / "curves.svg")


@settings(max_examples=30)
@given(st.text(st.characters(), min_size=1, max_size=8))
@example("a\"'<&>\n\t]]>")
@example("\0\x01\udc80\uffff")
def test_any_name_gives_a_file_that_xml_reads(space, tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "named.vtu"
    lmor.write_paraview(path, **{name: fem.Function(space)})
    found = ElementTree.parse(path).find(".//PointData/DataArray").get("Name")
    assert found == name or not name.replace("\n", "").replace("\t", "").isprintable()


def test_a_field_needs_a_name(space, tmp_path):
    with pytest.raises(lmor.LmorError, match="name is ''"):
        lmor.write_paraview(tmp_path / "u.vtu", **{"": fem.Function(space)})


def test_a_touchstone_file_names_its_ports_and_keeps_its_data(tmp_path):
    result = scattering(["U$1.P$1", "Ω\n# GHz Y"])
    result.write_touchstone(tmp_path / "a.s2p")
    network = skrf.Network(str(tmp_path / "a.s2p"))
    assert network.port_names == ["U$1.P$1", r"\u03a9\n# GHz Y"]
    assert np.array_equal(network.f, result.frequencies)
    assert np.array_equal(network.s, result.s)
