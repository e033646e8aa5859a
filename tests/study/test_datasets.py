"""Data sets, read as a colleague without jaxpinch would."""

import numpy as np
import pytest
import xarray as xr

import jaxpinch as jp
from tests.support import KEY, LONE_STUDY, delivered_rates, random_scene, run_command


def as_complex(variable):
    return variable.values @ np.array([1, 1j])


def test_a_solution_indexes_as_its_drops_do():
    system, drops, positions = random_scene(0, 12, 2, 2)
    solution = jp.evaluate(system, drops, positions, "zf")
    for index in (3, -1, slice(2, 9, 3), [5, 0], np.asarray(solution.sum_rate) > 40):
        assert len(solution[index]) == len(drops[index])
        np.testing.assert_array_equal(solution[index].precoder, np.asarray(solution.precoder)[index].reshape(-1, 2, 2))
    for index in (12, (0, 1)):
        with pytest.raises(IndexError):
            solution[index]


@pytest.mark.slow
def test_blocks_of_a_data_set_are_one_solve(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpinch.study.datasets.BLOCK_DROPS", 4)
    system, drops, _ = random_scene(0, 11, 2, 2, uncertainty=jp.Uncertainty(antenna_m=0.01))
    office = jp.Polygons([[[0, 0], [0.1, 0], [0, 0.1]]], loss_db=3)
    drops = jp.Drops(drops.users, (drops.obstacles, office), others={"targets": [[3, 3]]})
    jp.save_dataset(tmp_path / "set.nc", system, drops, "random", "zf", key=KEY)
    saved, found = xr.load_dataset(tmp_path / "set.nc"), jp.solve(system, drops, "random", "zf", key=KEY)
    for name, values in {"positions": found.positions, "rates": found.rates, "users": drops.users}.items():
        np.testing.assert_allclose(saved[name], values, rtol=1e-6)
    np.testing.assert_allclose(
        delivered_rates(as_complex(saved.channel), as_complex(saved.precoder), 1e-15), saved.rates, atol=1e-5
    )
    np.testing.assert_array_equal(saved.cylinders_centers, drops.obstacles[0].centers)
    assert saved.polygons_vertices.shape == (3, 2) and saved.targets_points.shape == (11, 1, 2)
    with pytest.raises(jp.InputError, match="exists"):
        jp.save_dataset(tmp_path / "set.nc", system, drops)
    with pytest.raises(jp.InputError, match="which TDMA does not have"):
        jp.save_dataset(tmp_path / "other.nc", system, drops, "tdma")


@pytest.mark.slow
def test_a_study_saves_a_data_set_across_a_sweep_of_sizes(tmp_path):
    study = LONE_STUDY | {"layout": "random", "dataset": True, "chunk_drops": 4, "sweep": {"antennas_per_user": [1, 2]}}
    jp.run_study(study, [tmp_path / "set.nc", tmp_path / "set.mat"])
    saved = jp.load_results(tmp_path / "set.nc").sel(method_name="closest")
    drops = jp.sample_drops(KEY, jp.System(1), 8, 1, jp.RandomLayout())
    for count in (1, 2):
        one, system = saved.sel(antennas_per_user=count), jp.System(1, antennas_per_user=count)
        expected = jp.channel(system, drops, one.positions.values).reshape(8, 1, 1, count)
        np.testing.assert_allclose(as_complex(one.channel)[..., :count], expected)
        np.testing.assert_allclose(one.cylinders_centers, drops.obstacles.centers)
    assert len(jp.summarize(jp.load_results(tmp_path / "set.nc"))) == 2
    flags = (
        "--dataset --drops 4 --waveguides 1 --num-users 1 --method closest --beamformer mrc --layout grid --no-picture"
    )
    run_command("run", *flags.split(), "--out", tmp_path / "grid.nc")
    assert jp.load_results(tmp_path / "grid.nc").cylinders_radii.notnull().all()
