"""Where the report's pictures cut through the state space."""

from helpers import changed, problem

from frtcbf.problem.geometry import Geometry
from frtcbf.report.drawing import slice_center


def test_slices_pass_through_x_even_if_its_middle_is_an_obstacle():
    plain = problem({"x": "v", "v": "u"}, controls={"u": [-1, 1]})
    assert slice_center(Geometry(plain)).tolist() == [0, 0]
    x, v = slice_center(Geometry(changed(plain, sets={"constraint": "abs(x) >= 1"}))).tolist()
    assert 1 < abs(x) < 2
    assert v == 0
