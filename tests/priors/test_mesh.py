import sys

import meshio
import numpy as np
import pytest

from fes_mpi.core.errors import InputError
from fes_mpi.priors import GaussianField, restore_field
from fes_mpi.priors.mesh import SUFFIXES, has_mesh, read_mesh, write_mesh
from support.fields import covariance_of, kernel_matrix

# A 3 x 1 plate: two triangles (one clockwise), a quad, a boundary line and a node of no cell.
NODES = np.array([[0, 0], [1, 0], [3, 0], [0, 1], [1, 1], [3, 1], [2, 0.5]], dtype=float)
CELLS = [("line", [[0, 1]]), ("triangle", [[0, 1, 4], [0, 3, 4]]), ("quad", [[1, 2, 5, 4]])]
GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
10 0 0 0
20 2 0 0
30 2 1 0
40 0 1 0
$EndNodes
$Elements
3
1 1 2 1 1 10 20
2 2 2 2 1 10 20 30
3 2 2 2 1 10 30 40
$EndElements
"""
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


def saved(path, nodes=NODES, cells=CELLS):
    nodes = np.asarray(nodes, dtype=float)
    meshio.write_points_cells(path, np.pad(nodes, [(0, 0), (0, 3 - nodes.shape[1])]), cells)
    return path


@pytest.fixture
def plate(tmp_path):
    return saved(tmp_path / "my plate.vtu")


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
def test_nodes_and_cells_share_the_area(tmp_path, suffix):
    path = saved(tmp_path / f"plate{suffix}")
    points, volumes = read_mesh(path)
    np.testing.assert_array_equal(points, NODES)
    np.testing.assert_allclose(volumes, [1 / 3, 2 / 3, 1 / 2, 1 / 6, 5 / 6, 1 / 2, 0])
    centres, areas = read_mesh(str(path), at="cells")
    np.testing.assert_allclose(centres, [[2 / 3, 1 / 3], [1 / 3, 2 / 3], [2, 0.5]])
    np.testing.assert_allclose(areas, [0.5, 0.5, 2])


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_gmsh_file_is_read_quietly(tmp_path, capfd, newline):
    (tmp_path / "box.msh").write_text(GMSH, newline=newline)
    points, volumes = read_mesh(tmp_path / "box.msh")
    assert points.tolist() == [[0, 0], [2, 0], [2, 1], [0, 1]]
    np.testing.assert_allclose(volumes, [2 / 3, 1 / 3, 2 / 3, 1 / 3])
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.parametrize(
    ("kind", "corners", "volume"),
    [
        ("tetra", [0, 1, 3, 4], 1 / 6),
        ("tetra10", [0, 1, 3, 4, 2, 2, 2, 2, 2, 2], 1 / 6),
        ("pyramid", [0, 1, 2, 3, 6], 1 / 3),
        ("wedge", [0, 1, 3, 4, 5, 7], 1 / 2),
        ("hexahedron", range(8), 1),
    ],
)
def test_solids_have_their_volumes(tmp_path, kind, corners, volume):
    shear = np.random.default_rng(0).standard_normal((3, 3))
    path = saved(tmp_path / "solid.vtu", CUBE @ shear + 1e4, [(kind, [list(corners)])])
    for at in ("nodes", "cells"):
        assert read_mesh(path, at=at)[1].sum() == pytest.approx(volume * abs(np.linalg.det(shear)))


@pytest.mark.parametrize(
    ("kind", "nodes", "volume"),
    [
        ("line", [[0, 0, 0], [1, 2, 2]], 3),
        ("triangle", [[0, 0, 0], [2, 0, 0], [0, 3, 4]], 5),
        ("polygon", [[2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [2, 0]], 3),
        ("hexahedron", [*CUBE[:6], [1, 1, 2], CUBE[7]], 1.25),
    ],
)
def test_tilted_concave_and_warped_cells(tmp_path, kind, nodes, volume):
    path = saved(tmp_path / "cell.vtu", nodes, [(kind, [list(range(len(nodes)))])])
    assert read_mesh(path, at="cells")[1] == pytest.approx([volume])


def test_a_field_on_a_mesh_has_the_kernels_covariance(plate):
    field = GaussianField.from_mesh(plate, "matern", length=[2, 1])
    np.testing.assert_allclose(covariance_of(field), kernel_matrix("matern", NODES, NODES, [2, 1]))
    assert field.eigenvalues.sum() == pytest.approx(3)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("at", ["nodes", "cells"])
@pytest.mark.parametrize("source", ["file", "stored field"])
def test_arrays_are_written_back_onto_the_mesh(plate, tmp_path, source, at, suffix):
    field = restore_field(GaussianField.from_mesh(plate, "matern", length=1, at=at).stored_arrays())
    assert has_mesh(field)
    target = tmp_path / "new" / f"posterior{suffix}"
    mean, sd = field.points[:, 0] / 7, field.weights
    write_mesh(target, plate if source == "file" else field, {"k_mean": mean, "k_sd": sd})

    assert list(target.parent.iterdir()) == [target]
    np.testing.assert_array_equal(read_mesh(target, at=at)[0], field.points)
    written = meshio.read(target)
    data = written.point_data if at == "nodes" else written.cell_data
    np.testing.assert_array_equal(np.concatenate(data["k_mean"], axis=None), mean)
    np.testing.assert_array_equal(np.concatenate(data["k_sd"], axis=None), sd)


@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 3, 4)])
def test_a_grid_is_written_as_its_cells(tmp_path, shape):
    field = GaussianField.on_grid(shape, "matern", length=1, extent=2, origin=-1)
    values = np.arange(np.prod(shape)).reshape(shape)
    write_mesh(tmp_path / "grid.vtu", field, {"index": values})
    centres, volumes = read_mesh(tmp_path / "grid.vtu", at="cells")
    np.testing.assert_allclose(centres, field.points, atol=1e-15)
    np.testing.assert_allclose(volumes, field.weights)
    assert (meshio.read(tmp_path / "grid.vtu").cell_data["index"][0] == values.ravel()).all()


def test_bare_points_are_written_as_a_cloud(tmp_path):
    field = GaussianField.from_kernel(NODES, "matern", length=1)
    assert not has_mesh(field)
    name = 'k<1 & "sd" \N{GREEK SMALL LETTER KAPPA}'
    write_mesh(tmp_path / "cloud.vtu", field, {name: NODES[:, 0]})
    assert (meshio.read(tmp_path / "cloud.vtu").point_data[name] == NODES[:, 0]).all()


def test_writing_refuses_what_it_cannot_do_and_leaves_nothing(plate, tmp_path):
    before = plate.read_bytes()
    pointless = GaussianField.from_covariance(np.eye(7))
    for target, mesh, arrays, message in [
        (plate.name, plate, {"k": np.ones(7)}, "exists"),
        ("a.png", plate, {"k": np.ones(7)}, r"Use \.vtu"),
        ("a.vtu", plate, {"k": np.ones(5)}, "5 values for a mesh of 7 nodes and 3 cells"),
        ("a.vtu", plate, {"k": np.ones(7), "sd": np.ones(3)}, "sd has shape"),
        ("a.vtu", pointless, {"k": np.ones(7)}, "no points"),
        ("a.vtk", plate, {"two words": np.ones(7)}, r"Try \.vtu"),
        (f"{plate.name}/a.vtu", plate, {"k": np.ones(7)}, "Cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            write_mesh(tmp_path / target, mesh, arrays)
    assert list(tmp_path.iterdir()) == [plate]
    assert plate.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.msh", ""), ("a.msh", GMSH[:-40]), ("a.vtu", "<VTKFile"), ("a.txt", GMSH), ("a.vtk", "x")],
)
def test_an_unreadable_file_is_named(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=name):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_wrong_encoding_is_named(tmp_path, encoding):
    (tmp_path / "box.msh").write_text(GMSH, encoding=encoding)
    with pytest.raises(InputError, match="byte-order mark"):
        read_mesh(tmp_path / "box.msh")


def test_other_mistakes_are_named(plate, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no mesh file"):
        read_mesh(tmp_path / "absent.msh")
    with pytest.raises(InputError, match="Did you mean 'cells'"):
        read_mesh(plate, at="cell")
    with pytest.raises(InputError, match="no cells"):
        read_mesh(saved(tmp_path / "cloud.vtu", cells=[("vertex", [[0], [1]])]))
    with pytest.raises(InputError, match="nodes are missing"):
        read_mesh(saved(tmp_path / "torn.vtu", cells=[("triangle", [[0, 1, 99]])]))
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(InputError, match="mesh extra"):
        read_mesh(plate)


def vtu(cells, pieces=1):
    """The text of a file on two unit cubes' nodes, x first, with cells as (VTK's code, nodes)."""

    def array(name, values, more=""):
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataArray type="Int64" Name="{name}" format="ascii" {more}>{text}</DataArray>'

    nodes = array(
        "nodes", np.indices((2, 2, 3)).reshape(3, -1).T[:, ::-1], 'NumberOfComponents="3"'
    )
    codes, members = zip(*cells, strict=True)
    piece = (
        f'<Piece NumberOfPoints="12" NumberOfCells="{len(cells)}"><Points>{nodes}</Points><Cells>'
        + array("connectivity", np.concatenate(members))
        + array("offsets", np.cumsum([len(each) for each in members]))
        + f"{array('types', codes)}</Cells></Piece>"
    )
    grid = f"<UnstructuredGrid>{piece * pieces}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="0.1">{grid}</VTKFile>'


VOXEL, HEXAHEDRON = (11, [0, 1, 3, 4, 6, 7, 9, 10]), (12, [1, 2, 5, 4, 7, 8, 11, 10])
PIXEL, QUAD = (8, [0, 1, 3, 4]), (9, [1, 2, 5, 4])
STRIP, POLYLINE = (6, [1, 2, 4, 5]), (4, [0, 1, 2])


@pytest.mark.parametrize(
    "cells",
    [
        [VOXEL, HEXAHEDRON],
        [VOXEL, STRIP, HEXAHEDRON, VOXEL],
        [PIXEL, POLYLINE, QUAD],
        [PIXEL, (7, [4, 3, 0, 1]), QUAD],
        [(70, [0, 1, 4, 3]), QUAD],
    ],
)
def test_every_cell_counts_once_in_the_order_of_the_file(tmp_path, cells):
    (tmp_path / "two.vtu").write_text(vtu(cells))
    centres, volumes = read_mesh(tmp_path / "two.vtu", at="cells")
    np.testing.assert_allclose(centres[:, 0], [0.5, 1.5])
    np.testing.assert_allclose(volumes, [1, 1])
    write_mesh(tmp_path / "again.vtu", tmp_path / "two.vtu", {"volume": volumes})
    np.testing.assert_allclose(read_mesh(tmp_path / "again.vtu", at="cells")[0], centres)


def test_a_cell_of_two_physical_groups_counts_once(tmp_path):
    text = GMSH.replace("3\n1 1", "4\n1 1").replace("$EndE", "4 2 2 3 1 10 20 30\n$EndE")
    (tmp_path / "box.msh").write_text(text)
    np.testing.assert_allclose(read_mesh(tmp_path / "box.msh", at="cells")[1], [1, 1])
    np.testing.assert_allclose(read_mesh(tmp_path / "box.msh")[1], [2 / 3, 1 / 3, 2 / 3, 1 / 3])


def test_a_cell_that_repeats_on_nodes_of_its_own_counts_once(tmp_path):
    cells = [*CELLS, ("quad", [[8, 9, 12, 11]])]
    path = saved(tmp_path / "parts.vtu", np.vstack([NODES, NODES]), cells)
    np.testing.assert_allclose(read_mesh(path, at="cells")[1], [0.5, 0.5, 2])


ZONE = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
PART = "*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3\n1, 1, 2, 3\n*Node Output\n"
LEGACY = """# vtk DataFile Version 4.2
cut short
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 double
0 0 0 1 0 0 1 1 0 0 1 0
CELLS 2 8
3 0 1 2
3 0 2 3
CELL_TYPES 2
5
"""
FLUENT = """(2 2)
(10 (1 1 3 1 2)(
0 0
1 0
0 1
))
(13 (2 1 3 3 2)(
1 2 1 0
2 3 1 0
3 1 1 0
))
"""


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.vtu", vtu([PIXEL, STRIP]), "triangle_strip cells"),
        ("a.vtu", vtu([VOXEL, (41, HEXAHEDRON[1])]), "all the cells.*type 41"),
        ("a.vtu", vtu([VOXEL, QUAD]), r"mixes dimensions.*\[2.0, 0.0, 0.0\]"),
        ("a.vtu", vtu([QUAD], pieces=2), "several pieces"),
        ("a.dat", 'VARIABLES = "X", "Y"\n' + 2 * ZONE, "several zones"),
        ("a.inp", 2 * PART, "several lists of nodes"),
        ("a.msh", FLUENT, "by their faces"),
        ("a.vtk", LEGACY, "1 of its 2 cells"),
        ("a.msh", GMSH[: GMSH.index(" 40\n$EndE")].replace("2 1 10 30", "2 20 10 30"), "complete"),
    ],
)
def test_a_file_that_would_lose_cells_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name, at="cells")


@pytest.mark.parametrize(
    ("name", "text"), [("a.dat", 'VARIABLES = "X", "Y"\n' + ZONE), ("a.inp", PART)]
)
def test_a_file_of_one_part_is_read(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read_mesh(tmp_path / name, at="cells")[1] == [0.5]


def test_a_line_within_the_cells_only_marks_them(tmp_path):
    path = saved(tmp_path / "drain.vtu", cells=[*CELLS, ("line", [[1, 6]])])
    np.testing.assert_allclose(read_mesh(path, at="cells")[1], [0.5, 0.5, 2])
