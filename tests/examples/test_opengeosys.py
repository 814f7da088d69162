"""The OpenGeoSys example, against finite elements of the test's own."""

import meshio
import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi import examples
from support.launch import need, run_python
from support.project import invoke


def flow(mesh, permeability):
    """Return the pressure at each node and the flow there, by linear elements."""
    points, matrix = mesh.points[:, :2], np.zeros((len(mesh.points),) * 2)
    for corners, k in zip(mesh.cells_dict["triangle"], permeability, strict=True):
        plane = np.c_[np.ones(3), points[corners]]
        slopes, area = np.linalg.inv(plane)[1:], abs(np.linalg.det(plane)) / 2
        matrix[np.ix_(corners, corners)] += k / 1e-3 * area * slopes.T @ slopes
    pump, pit = ((points == place).all(axis=1) for place in ([300, 300], [700, 300]))
    pressure = 3e5 * (points[:, 0] == 0) + 2e5 * (points[:, 0] == 1000) + 1.5e5 * pit
    free, load = pressure == 0, -1e-3 * pump - matrix @ pressure
    pressure[free] = np.linalg.solve(matrix[np.ix_(free, free)], load[free])
    return pressure, (matrix @ pressure)[pit].item()


@pytest.mark.slow
def test_a_brief_run_on_two_ranks(tmp_path):
    need("ogs")
    config = examples.write_example("opengeosys", tmp_path / "with a space")
    problem = config.read_text().partition("[sample]")[0]
    config.write_text(problem + "[sample]\nwalkers = 4\nmodes = 1\nseed = 1\n")
    run_python(2, "-m", "fes_mpi", "run", config, "--warmup=1", "--iterations=2", timeout=280)
    run = fes.open_run(config.with_name("out"))
    assert run.finished
    assert not run.failures

    mesh = meshio.read(config.with_name("mesh.vtu"))
    places = [*run.observations.coordinates, (595, 485)]
    nodes = [(mesh.points[:, :2] == place).all(axis=1).argmax() for place in places]
    for at in np.ndindex(2, 4):
        pressure, into_pit = flow(mesh, run.draws("k")[at])
        found = [*run.predictions()[at], run.forecast("planned_well")[at]]
        np.testing.assert_allclose(found, pressure[nodes], rtol=1e-7)
        assert run.forecast("pit_flow")[at] == pytest.approx(into_pit, rel=1e-7)

    assert invoke("export", run.path, tmp_path / "map.vtu").exit_code == 0
    (mean,) = meshio.read(tmp_path / "map.vtu").cell_data["k_mean"]
    np.testing.assert_allclose(mean, run.draws("k").mean(axis=(0, 1)))
