"""Two of Palace's examples against its S-parameters, at its degrees and with default subdomains."""

import pytest

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from palace_models import coaxial_line, coplanar_lines, palace_results


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "name"),
    [(coaxial_line, "coaxial"), (coplanar_lines, "cpw_lumped")],
    ids=["coaxial", "coplanar"],
)
def test_the_s_parameters_are_palaces(shared_data, tmp_path, model, name):
    _, _, equation, bcs = model(shared_data)
    frequencies, expected = palace_results(shared_data, name)
    # With the tests' cheap flags, assembly on curved cells of degree 3 would take most of the time.
    # Code for this processor stays out of the user's cache, which other machines may share.
    flags = ["-O2", "-g0", "-ftree-vectorize", "-march=native"]
    fast = {"cffi_extra_compile_args": flags, "cache_dir": tmp_path}
    problem = lmor.LocalizedProblem(**equation, bcs=bcs, jit_options=fast)
    result = physics.s_parameters(problem, equation, frequencies)
    assert abs(result.s[:, :, :2] - expected).max() < 0.01
