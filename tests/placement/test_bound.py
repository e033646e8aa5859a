"""The upper bound against closed forms, exhaustive search and dirty-paper coding."""

import jax
import numpy as np
import pytest

import jaxpinch as jp
from benchmarks.numpy_scoring import WAVELENGTH_M
from jaxpinch.channels.coverage import gain_ceilings
from jaxpinch.scene.drops import one_drop
from tests.support import KEY, LONE_STUDY, random_scene

FURNITURE = (
    jp.Cylinders([[8, 9]], 1.5, loss_db=6),
    jp.Boxes([[22, 5]], [6, 1], 40, heights=1.5),
    jp.Polygons([[[12, 8], [18, 8], [18, 14], [17, 14], [17, 9], [13, 9], [13, 14], [12, 14]]], heights=2, loss_db=9),
    jp.Walls([[2, 12], [6.02, 12]], [[6, 12], [10, 13]]),
)


def test_it_is_above_the_best_known_on_every_reference_drop_and_within_a_percent(general):
    data, drops = general
    bound = np.asarray(jp.upper_bound(jp.System(), drops))
    assert (bound > data["best_known"]).all() and bound.mean() < 1.01 * data["best_known"].mean()


@pytest.mark.parametrize("noise_dbm", [-120, -30])
def test_for_one_user_it_is_the_closed_form(noise_dbm):
    system, drops = jp.System(2, noise_dbm=noise_dbm), jp.Drops([[[7.31, 3.0]]])
    gain = ((WAVELENGTH_M / (4 * np.pi)) ** 2 / (2.5**2 + (np.array([5, 15]) - 3) ** 2)).sum()
    expected = np.log2(1 + gain * 10 ** ((30 - noise_dbm) / 10))
    assert expected <= jp.upper_bound(system, drops, cells=3)[0] <= expected * (1 + 1e-9)


@pytest.mark.slow
def test_no_position_within_a_cell_has_more_gain_than_its_ceiling():
    """Cells of 2 m hold gaps, corners and whole shadows."""
    waveguides = jp.Waveguides([[0, 2], [28, 19]], [[30, 2], [4, 1]])
    system = jp.System(waveguides=waveguides, attenuation_db_per_m=0.1)
    drops = jp.sample_drops(KEY, system, 1, 60, FURNITURE, user_height_m=1.0)
    ceilings = np.asarray(jax.jit(gain_ceilings)(system, np.linspace(0, 1, 16), one_drop(drops)))
    positions = (np.arange(15 * 400)[:, None] + 0.5) / (15 * 400) * system.lengths_m
    gains = abs(np.asarray(jp.channel(system, drops[np.zeros(len(positions), int)], positions))) ** 2 * 1e15
    highest = gains.reshape(15, 400, 2, 60).max(axis=1).T
    assert (highest <= ceilings * (1 + 1e-12)).all() and np.isclose(highest, ceilings, rtol=0.1).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("num_waveguides", "num_users"), [(2, 2), (1, 2), (2, 1)])
@pytest.mark.parametrize("noise_dbm", [-120, -75, -45])
def test_exhaustive_search_with_dirty_paper_coding_never_passes_it(num_waveguides, num_users, noise_dbm):
    system, drops, _ = random_scene(2, 6, num_waveguides, num_users, jp.RandomLayout(4, 2.5), noise_dbm=noise_dbm)
    along_m = np.linspace(0, 30, 4001 if num_waveguides == 1 else 101)
    positions = np.stack(np.meshgrid(*[along_m] * num_waveguides), -1).reshape(-1, num_waveguides)
    shares = np.linspace(0, 1, 9)[:, None, None] * [1, -1] + [0, 1] if num_users == 2 else np.ones((1, 1, 1))
    for index, bound in enumerate(jp.upper_bound(system, drops)):
        h = np.asarray(jp.channel(system, drops[np.full(len(positions), index)], positions))
        covariance = (h * shares[:, None]) @ h.conj().mT * 10 ** ((30 - noise_dbm) / 10)
        capacity = np.linalg.slogdet(np.eye(num_waveguides) + covariance)[1].max() / np.log(2)
        assert capacity <= bound + 1e-6 and bound < 2 * capacity + 1e-9


@pytest.mark.slow
def test_a_long_search_never_passes_it_with_more_users_than_waveguides():
    system, drops, _ = random_scene(3, 16, 2, 3, FURNITURE, target_rate=0, antennas_per_waveguide=3, coupled_share=0.4)
    for noise_dbm in (-120, -70, -40):
        noisy = system.replace(noise_dbm=noise_dbm)
        assert (
            jp.solve(noisy, drops, jp.Search(effort=2), chunk_size=16).sum_rate <= jp.upper_bound(noisy, drops)
        ).all()


class Blobs(jp.Cylinders):
    pass


@pytest.mark.parametrize(
    ("settings", "layout", "message"),
    [
        ({"fading": jp.Rician()}, None, "fading"),
        ({"blockage": jp.StochasticBlockage()}, None, "blockage"),
        ({"sharpness_per_m": 5}, None, "sharpness_per_m"),
        ({}, Blobs([[9, 9]], 1), "Blobs"),
    ],
)
def test_a_model_that_the_proof_does_not_cover_is_refused(settings, layout, message):
    with pytest.raises(jp.InputError, match=f"does not cover.*{message}"):
        jp.upper_bound(jp.System(**settings), jp.Drops([[[1, 1]]], key=KEY).replace_unchecked(obstacles=layout))


def test_a_study_gives_each_method_as_a_share_of_it(tmp_path):
    study = LONE_STUDY | {"bound": True, "methods": ["closest", "random"]}
    closest, random = jp.run_study(study, tmp_path / "out.nc").share_of_bound
    assert closest == pytest.approx(1, abs=1e-9) and 0.5 < random < 1
    assert jp.summarize(jp.load_results(tmp_path / "out.nc")).share_of_bound.tolist() == pytest.approx(
        [closest, random]
    )
    for change in ({"beamformer": "uplink-mmse"}, {"methods": ["conventional-array"]}, {"motion": {}}):
        with pytest.raises(jp.InputError, match="the bound is for"):
            jp.run_study(study | change)
