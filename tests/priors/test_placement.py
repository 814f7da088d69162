"""Which value of a field a measurement stands for, and which measurements lie outside."""

import itertools

import meshio
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import Delaunay, distance
from scipy.spatial.transform import Rotation

import fes_mpi as fes
from fes_mpi.model.space import Space
from fes_mpi.priors.mesh_formats import meshio_with_more_types

Field = fes.GaussianField
# The corners of a unit cube in VTK's order, and the cells into which each type cuts it.
CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
CUTS = {
    "line": ["01"],
    "triangle": ["012", "032"],
    "quad": ["0123"],
    "polygon": ["0123"],
    "tetra": ["0126", "0236", "0376", "0746", "0456", "0516"],
    "pyramid": ["01236", "04516", "03746"],
    "wedge": ["012456", "023467"],
    "hexahedron": ["01234567"],
}
# Uneven, with layers far thinner than they are wide.
EDGES = [[0, 1, 2, 12, 22], [0, 50, 51, 60], [0, 0.01, 0.1, 0.11]]


def cells_at(field, wells):
    wells = np.array(wells, dtype=float)
    return field.conditioned(wells, np.zeros(len(wells)), sd=1).definition()["conditioned cells"]


def assert_outside(field, wells):
    for well in wells:
        with pytest.raises(fes.InputError, match="outside the field"):
            cells_at(field, [well])


def lattice(*axes):
    return np.array(list(itertools.product(*axes)), dtype=float)


def blocks(kind, edges=EDGES, without=()):
    """Nodes and cells. Each block has nodes of its own, as in a mesh that was never merged."""
    dimension = {"line": 1, "triangle": 2, "quad": 2, "polygon": 2}.get(kind, 3)
    nodes, cells = [], []
    for index in np.ndindex(*(len(axis) - 1 for axis in edges[:dimension])):
        if index not in without:
            cells += [[len(nodes) + int(corner) for corner in cut] for cut in CUTS[kind]]
            corners = CUBE[: 2**dimension, :dimension] + index
            nodes += [[edges[axis][i] for axis, i in enumerate(each)] for each in corners]
    return np.array(nodes, dtype=float), np.array(cells)


@pytest.fixture
def on_mesh(tmp_path):
    def field(nodes, cells, at="cells", length=5.0):
        nodes = np.pad(np.array(nodes, dtype=float), [(0, 0), (0, 3 - len(nodes[0]))])
        with meshio_with_more_types():
            meshio.write_points_cells(tmp_path / "mesh.vtu", nodes, cells)
        return Field.from_mesh(tmp_path / "mesh.vtu", "exponential", length=length, at=at)

    return field


@pytest.mark.parametrize("kind", CUTS)
def test_a_well_lies_in_the_cell_that_holds_it(on_mesh, kind):
    nodes, cells = blocks(kind)
    nodes += [5e5, 4e6, 100][: nodes.shape[1]]
    shares = np.random.default_rng(0).dirichlet(np.full(cells.shape[1], 0.5), len(cells))
    wells = np.einsum("ij,ijk->ik", 0.99 * shares + 0.01 / cells.shape[1], nodes[cells])
    field, own = on_mesh(nodes, [(kind, cells)]), np.arange(len(cells))
    assert (distance.cdist(wells, field.points).argmin(axis=1) != own).any() or kind == "line"
    np.testing.assert_array_equal(cells_at(field, wells), own)
    at_corners = cells[cells_at(field, nodes)]
    assert (nodes[at_corners] == nodes[:, np.newaxis]).all(axis=2).any(axis=1).all()


@pytest.mark.parametrize("kind", CUTS)
@pytest.mark.parametrize("at", ["nodes", "cells"])
def test_a_well_in_a_hole_or_just_beyond_a_thin_layer_is_refused(on_mesh, kind, at):
    nodes, cells = blocks(kind, without=[(1,), (1, 1), (1, 1, 1)])
    dimension = nodes.shape[1]
    beyond = np.array([5.0, 20, 0.05])[:dimension]
    beyond[-1] = nodes[:, -1].max() + 0.01 * np.diff(EDGES[dimension - 1])[-1]
    assert_outside(on_mesh(nodes, [(kind, cells)], at), [[1.1, 50.1, 0.02][:dimension], beyond])


def test_thin_layers_are_followed_where_they_are_warped(on_mesh):
    def warped(points):
        return points + np.outer(points[:, 0] * points[:, 1] / 50, [0, 0, 1])

    nodes, cells = blocks("hexahedron")
    low, high = nodes[cells[:, 0]], nodes[cells[:, 6]]
    wells = low + np.random.default_rng(0).uniform(0.05, 0.95, low.shape) * (high - low)
    field = on_mesh(warped(nodes), [("hexahedron", cells)])
    np.testing.assert_array_equal(cells_at(field, warped(wells)), np.arange(len(cells)))
    assert_outside(field, warped(np.array([[7, 25, 0.13]])))


def test_concave_cells_of_several_types_keep_the_order_of_the_file(on_mesh):
    nodes = [[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4], [4, 4], [2, 2]]
    cells = [("triangle", [[2, 6, 7]]), ("polygon", [range(6)]), ("triangle", [[7, 6, 4]])]
    field = on_mesh(nodes, [*cells, ("quad", [[3, 2, 7, 4]])])
    wells = [[3.9, 1.2], [0.9, 0.9], [1.2, 3.9], [1.3, 1.3], [2.1, 2.05]]
    assert cells_at(field, wells).tolist() == [0, 1, 2, 3, 0]


def test_quadratic_edges_are_curved(on_mesh):
    corners = [[0, 0], [2, 0], [1, 2], [1, -2]]
    middles = [[1, -0.4], [2, 1.25], [0.5, 1], [1.5, -1], [0.5, -1]]
    field = on_mesh(corners + middles, [("triangle6", [[0, 1, 2, 4, 5, 6], [0, 1, 3, 4, 7, 8]])])
    assert cells_at(field, [[1, -0.39], [1, -0.41], [1.95, 1.22]]).tolist() == [0, 1, 0]
    assert_outside(field, [[2.05, 1.28]])


@pytest.mark.parametrize(("kind", "linear"), [("tetra10", "tetra"), ("wedge15", "wedge")])
def test_a_quadratic_solid_holds_what_it_bulges_over(on_mesh, kind, linear):
    corners = CUBE[list(map(int, CUTS[linear][0]))]
    edges = "01 12 20 03 13 23" if linear == "tetra" else "01 12 20 34 45 53 03 14 25"
    middles = np.array([corners[list(map(int, edge))].mean(axis=0) for edge in edges.split()])
    middles[0] -= [0, 0.2, 0.1]
    nodes = np.vstack([corners, middles])
    field = on_mesh(nodes, [(kind, [range(len(nodes))])])
    assert cells_at(field, [[0.5, -0.17, -0.085]]) == [0]
    assert_outside(field, [[0.5, -0.23, -0.115]])


def test_a_well_on_a_curved_surface_lies_in_the_cell_below_it(on_mesh):
    def rolled(flat, radius=1.0):
        angles = flat[:, 0]
        return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), flat[:, 1]])

    nodes, cells = blocks("quad", [[0, 0.1, 0.9, 1, 1.8], [0, 1]])
    wells = np.array([[0.05, 0.5], [0.15, 0.1], [0.85, 0.9], [0.95, 0.5], [1.4, 1]])
    for kind in ("quad", "polygon"):
        field = on_mesh(rolled(nodes), [(kind, cells)])
        assert cells_at(field, rolled(wells)).tolist() == [0, 1, 1, 2, 3]
        assert_outside(field, [*rolled(wells, 1.5), *rolled(np.array([[2, 0.5], [0.5, 1.2]]))])


def test_a_well_beside_a_river_lies_in_its_reach(on_mesh):
    field = on_mesh([[0, 0], [1, 0], [11, 5], [11, 6]], [("line", [[0, 1], [1, 2], [2, 3]])])
    assert cells_at(field, [[2, 0.6], [10.9, 5.5], [0.9, -0.05]]).tolist() == [1, 2, 0]
    assert_outside(field, [[2, 5], [-0.5, 0]])


def test_a_layer_that_pinches_out_keeps_its_cells_but_gets_no_well(on_mesh):
    nodes, cells = blocks("hexahedron", [[0, 1], [0, 1], [0, 0, 0, 1]])
    field = on_mesh(nodes, [("hexahedron", cells)])
    assert field.weights.tolist() == [0, 0, 1]
    assert cells_at(field, [[0.5, 0.5, 0]]) == [2]


def test_on_nodes_a_well_takes_the_nearest_of_its_own_cell(on_mesh):
    # Beyond a narrow gap, and at the centre of an arc, lie nodes that are nearer.
    nodes = [[0, 0], [10, 0], [0, 1], [4, -0.1], [5, -3], [3, -3], [4, 0.2]]
    cells = [("triangle", [[0, 1, 2], [3, 4, 5]])]
    assert cells_at(on_mesh(nodes, cells, "nodes"), [[4, 0.1]]) == [0]
    assert cells_at(on_mesh(nodes, cells, "nodes", [100, 1]), [[5.1, 0.45]]) == [1]
    assert cells_at(on_mesh(nodes, cells, "nodes", [100, 0.1]), [[3, 0.6]]) == [2]


SECTION = np.random.default_rng(0).random((300, 2)) * [1000, 10]
WELLS = np.random.default_rng(1).uniform(0.1, 0.9, (40, 2)) * [1000, 10]


def stretched(x, y):
    return np.exp(-distance.cdist(x / [300, 2], y / [300, 2]))


def from_eigenpairs():
    return Field.from_eigenpairs(*np.linalg.eigh(stretched(SECTION, SECTION)), points=SECTION)


def from_gstools():
    gstools = pytest.importorskip("gstools")
    return Field.from_kernel(SECTION, gstools.Exponential(dim=2, len_scale=[300, 2]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Field.from_kernel(SECTION, "matern", length=[300, 2], nugget=0.2),
        lambda: Field.from_kernel(SECTION, "spherical", length=[3, 0.02]),
        lambda: Field.from_kernel(SECTION, fes.Kernel("matern", length=[300, 2])),
        lambda: Field.from_kernel(SECTION, stretched),
        lambda: Field.from_covariance(stretched(SECTION, SECTION), points=SECTION),
        from_eigenpairs,
        from_gstools,
    ],
)
def test_among_bare_points_the_nearest_is_that_of_the_fields_own_metric(make):
    nearest = stretched(WELLS, SECTION).argmax(axis=1)
    assert (nearest != distance.cdist(WELLS, SECTION).argmin(axis=1)).mean() > 0.5
    np.testing.assert_array_equal(cells_at(make(), WELLS), nearest)


def test_unknown_lengths_count_at_their_medians():
    field = Field.from_kernel(SECTION, "matern", length=["ell", 2])
    assert_outside(field, [[500, 20]])
    for wells in np.array_split(WELLS, 2):
        field = field.conditioned(wells, np.zeros(len(wells)), sd=1)
    space = Space({"k": field, "ell": stats.lognorm(0.5, scale=300)})
    cells = Space(space.priors).priors["k"].definition()["conditioned cells"]
    np.testing.assert_array_equal(cells, stretched(WELLS, SECTION).argmax(axis=1))


def test_the_metric_turns_with_the_kernel():
    turn = Rotation.from_euler("z", 0.6).as_matrix()[:2, :2]
    field = Field.from_kernel(SECTION @ turn.T, "matern", length=[300, 2], angles=0.6)
    nearest = stretched(WELLS, SECTION).argmax(axis=1)
    np.testing.assert_array_equal(cells_at(field, WELLS @ turn.T), nearest)


def test_an_isotropic_matrix_keeps_plain_distance():
    distances = distance.cdist(SECTION, SECTION) / 100
    field = Field.from_covariance((1 + distances) * np.exp(-distances), points=SECTION)
    nearest = distance.cdist(WELLS, SECTION).argmin(axis=1)
    np.testing.assert_array_equal(cells_at(field, WELLS), nearest)


def bare(points):
    return Field.from_kernel(points, "exponential", length=1.0, modes=5)


@pytest.mark.parametrize("units", [(1, 1), (1000, 0.001)])
def test_bare_points_show_their_bays_and_holes(units):
    points = lattice(range(20), range(20))
    points = points[(points.min(axis=1) < 9) & (np.abs(points - 4).max(axis=1) > 1)]
    field = bare(points * units)
    assert_outside(field, np.array([[4, 4], [15, 9], [9, 9], [-1, 5], [5, 20]]) * units)
    offsets = np.random.default_rng(0).uniform(-0.49, 0.49, points.shape)
    np.testing.assert_array_equal(cells_at(field, (points + offsets) * units), range(len(points)))


@pytest.mark.parametrize("layers", [2, 200])
def test_bare_points_show_their_thin_layers(layers):
    field = bare(lattice(100 * np.arange(6), 100 * np.arange(5), -np.arange(layers)))
    assert cells_at(field, [[-49, 49, 0.5], [40, -40, -0.9]]).tolist() == [0, 1]
    assert_outside(field, [[240, 240, 2], [200, 200, -layers - 1]])


def test_thick_layers_below_do_not_extend_a_thin_one():
    field = bare(lattice(range(5), range(5), [0, -1, -3, -20, -60]))
    assert cells_at(field, [[0, 0, 0.4], [0, 0, -11], [0, 0, -80]]).tolist() == [0, 2, 4]
    assert_outside(field, [[2, 2, 3]])


def test_bare_points_in_a_plane_or_with_a_gap_along_a_line():
    field = bare(lattice(range(5), range(5), [7]))
    assert cells_at(field, [[0, 1.2, 7.1]]) == [1]
    assert_outside(field, [[2, 2, 10]])
    assert_outside(bare(np.r_[0:1:21j, 5:6:21j]), [3, 1.1, -0.1, 6.1])


@pytest.mark.parametrize("angle", [10, 44, 45])
def test_a_turned_lattice_of_long_cells_holds_its_wells(angle):
    turn = Rotation.from_euler("z", angle, degrees=True).as_matrix()[:2, :2] * [100, 1]
    points = lattice(range(10), range(12))
    wells = points + np.random.default_rng(0).uniform(-0.49, 0.49, points.shape)
    np.testing.assert_array_equal(cells_at(bare(points @ turn.T), wells @ turn.T), range(120))


def triangle_centres(rng):
    nodes = lattice(*[np.linspace(0, 1, 9)] * 2)
    return nodes[Delaunay(nodes).simplices].mean(axis=1)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.random((200, 1)),
        lambda rng: rng.random((500, 2)),
        lambda rng: rng.random((500, 3)),
        lambda rng: np.vstack([rng.random((100, 2)), rng.normal(0.5, 0.01, (500, 2))]),
        lambda rng: lattice(*[np.r_[0, 0.4:0.5:21j, 0.7, 1]] * 2),
        lambda rng: lattice(np.linspace(0, 1, 2000), [0.25, 0.75]),
        lambda rng: lattice(*[np.geomspace(1e-4, 1, 20)] * 2).repeat(3, axis=0),
        triangle_centres,
    ],
)
def test_no_well_is_refused_inside_random_or_refined_points(make):
    rng = np.random.default_rng(0)
    points = make(rng)
    wells = rng.uniform(0.02, 0.98, (100, points.shape[1]))
    nearest = distance.cdist(wells, points).min(axis=1)
    found = np.linalg.norm(points[cells_at(bare(points), wells)] - wells, axis=1)
    np.testing.assert_allclose(found, nearest)
