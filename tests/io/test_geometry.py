"""One array, however it is written down."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from torchdiva.io.geometry import read_geometry

pytestmark = pytest.mark.filterwarnings("error")

ARRAY = ((0.04, 0.0), (0.01, 0.03), (-0.04, 0.0), (0.0, -0.02))


def rows(pattern, scale=1, mark="."):
    cells = ([f"{value * scale:g}".replace(".", mark) for value in point] for point in ARRAY)
    return "".join(pattern.format(x=x, y=y, i=i) + "\n" for i, (x, y) in enumerate(cells, 1))


@pytest.fixture
def read(tmp_path):
    def write_and_read(text):
        (tmp_path / "array.txt").write_text(text, encoding="utf-8")
        return read_geometry(tmp_path / "array.txt")

    return write_and_read


@pytest.mark.parametrize(
    "text",
    [
        rows("{x} {y}"),
        rows("{x},\t{y},"),
        rows('"{x}" "{y}"  # 5 cm from the last'),
        rows("({x}, {y}),").replace("-", "−"),
        rows("{x};{y}", mark=","),
        rows("{x}\t\t{y}", mark=","),
        rows("{x} {y}", mark=","),
        rows('"{x}","{y}"', mark=","),
        rows("M{i}: {x} {y}"),
        rows("mic {i} {x} {y}"),
        rows("Front mic {i},{x},{y}"),
        rows("{x} cm, {y}cm", 100),
        "Y,X\n" + rows("{y},{x}"),
        ",x,y\n" + rows("{i},{x},{y}"),
        "x,y,note\n" + rows("{x},{y},"),
        "name x y\n" + rows("mic {i} {x} {y}"),
        "sep=;\nTable 2;;\n;;\nNr;pos_x_mm;pos_y_mm\n" + rows("{i};{x};{y}", 1000),
        "Ring of 4 microphones, 5 cm radius\n\n" + rows("{x} {y}"),
        "x [cm]  y [cm]\n" + rows("{x} {y}", 100),
        "x (in),y (in)\n" + rows("{x},{y}", 1 / 0.0254),
        "Array 2\n" + rows("{x} {y}"),
        "# in cm\n" + rows("{x} {y}", 100),
        "Units: millimetres\n" + rows("{x} {y}", 1000),
        "# measured in cm, then converted\n" + rows("{x} {y}"),
        "0.04 0.01 -0.04 0\n0 0.03 0 -0.02",
        "x,0.04,0.01,-0.04,0\ny,0,0.03,0,-0.02",
        json.dumps(ARRAY, indent=2),
        json.dumps([{"name": "m", "y": y, "x": x} for x, y in ARRAY]),
    ],
)
def test_every_spelling_is_the_same_array(read, text):
    np.testing.assert_allclose(read(text), ARRAY, atol=1e-7)


@pytest.mark.parametrize("text", [rows("{x} {y} 1.2"), rows("{i} {x} {y} 1.2")])
def test_heights_are_kept(read, text):
    assert read(text) == tuple((*point, 1.2) for point in ARRAY)


@pytest.mark.parametrize("layout", [np.array, np.transpose])
def test_numpy_files_have_a_row_or_a_column_each(tmp_path, layout):
    np.save(tmp_path / "array.npy", layout(ARRAY))
    assert read_geometry(tmp_path / "array.npy") == ARRAY


@pytest.mark.parametrize("content", [np.zeros(4), np.ones((4, 2), complex), np.array([{}, {}])])
def test_other_numpy_files_are_refused(tmp_path, content):
    np.save(tmp_path / "array.npy", content)
    with pytest.raises(ValueError, match=r"array\.npy"):
        read_geometry(tmp_path / "array.npy")


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("0 0\n0.1 0\n3 0\n3.1 0", ((0, 0), (0.1, 0), (3, 0), (3.1, 0))),
        ("# in metres\n0 0\n4 0\n0 3", ((0, 0), (4, 0), (0, 3))),
        ("x (m),y (m)\n0,0\n0,1\n0,2", ((0, 0), (0, 1), (0, 2))),
        ("x y z in m\n1 0.1 0\n2 0 0.1", ((1, 0.1, 0), (2, 0, 0.1))),
    ],
)
def test_wide_arrays_are_read(read, text, points):
    assert read(text) == points


@pytest.mark.parametrize("text", ["0 0\n3.5 0\n0 3.5", "0,0\n2,0\n0,2", "0 0 0\n1 0 0\n2 0 0"])
def test_what_may_be_centimetres_is_read_as_metres_with_a_warning(read, text):
    with pytest.warns(UserWarning, match="m wide, but looks like centimetres"):
        points = read(text)
    np.testing.assert_array_equal(points, np.loadtxt(text.replace(",", " ").split("\n")))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows("{i},{x},{y}"), "line 1: .* index"),
        ("# in mm\n" + rows("{i} {x} {y}", 1000), "line 2: .* index"),
        ("-0,1\n0,0\n0,1", "decimal comma"),
        ("0,00\n0,05\n0,10", "decimal comma"),
        (rows("{x} {y}", 1000), "spans 80. If it is in centimetres or millimetres"),
        ("x (cm),y (mm)\n1,2\n3,4", "one unit"),
        ("radius,azimuth\n0.05,0\n0.05,3.14", "line 1: .* not angles"),
        ("O.04 0\n0 0.04\n0 0", "line 1"),
        ("#REF!,0\n0,0.04\n0,0", "line 1"),
        ("about 0.04,0\n0,0.04\n0,0", "line 1"),
        ("name,x,y\nleft,?,?\nright,0,0.04\nback,0,0", "line 2"),
        ("nan 0\n0 0.04\n0 0", "line 1"),
        ("left 0.04 O\nright 0 0.04\nback 0 0", "line 1"),
        ("0 0.04\nO.04 0 0\n0 0", "line 2"),
        ("0 0.04\n0.04\n0 0", "line 2"),
        ("0,0.04,0\n0.04,,0", "line 2"),
        ("x,y\n0,0.04\n0.04,0,0.1", "line 3"),
        ("x,y\n0,0\n0,04,0\n0,0,04", "line 3"),
        ("0,04 0.0\n0 0", "line 1: .* not both"),
        ("0\n0.1\n0.2", "line 1: expected x y"),
        ("0 1e999\n0 0", "finite"),
        ("# nothing\n", "found none"),
        ("[[0, 0], [0]]", "JSON list"),
        pytest.param("[" * 50_000, "JSON list", id="nested"),
        pytest.param("0 0\n" * 50_000, "at most", id="long"),
    ],
)
def test_a_refusal_names_the_likely_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        read(text)
    assert "array.txt" in str(refusal.value)


@pytest.mark.skipif("TORCHDIVA_DATA" not in os.environ, reason="needs TORCHDIVA_DATA")
def test_the_collected_files():
    folder = Path(os.environ["TORCHDIVA_DATA"]) / "geometry"
    arrays = {read_geometry(path) for path in (folder / "read").iterdir()}
    assert arrays == {((0.05, 0), (0, 0.05), (-0.05, 0), (0, -0.05))}
    for cause in ("centimetres", "index", "decimal comma"):
        (path,) = (folder / "ambiguous").glob(f"*{cause.replace(' ', '_')}*")
        with pytest.raises((ValueError, UserWarning), match=f"looks like .*{cause}"):
            read_geometry(path)
