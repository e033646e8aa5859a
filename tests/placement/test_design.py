import re

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY, ROOT, run_command

SYSTEM = jp.System(2, origin_m=(-5, 100), noise_dbm=-80, target_rate=2)
CROWDS = [jp.Rectangle((0, 110), (1, 18)), jp.Rectangle((20, 110), (1, 18))]


def crowds(seed, count=256):
    return jp.sample_drops(jax.random.key(seed), SYSTEM, count, 2, region=CROWDS)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"objective": "min-power", "beamformer": "waveguide-division"}], ids=str)
def test_waveguides_turn_to_run_along_two_corridors(options):
    done = []
    designed = jp.design_waveguides(SYSTEM, crowds(0), rounds=15, progress=lambda *step: done.append(step), **options)
    ends = np.array([designed.waveguides.feeds_m, designed.waveguides.ends_m])
    assert done == [(index, 15) for index in range(16)]
    assert (ends >= [-5, 100]).all() and (ends <= [25, 120]).all()
    np.testing.assert_allclose(np.sort(ends[..., 0].mean(axis=0)), [0, 20], atol=1.5)
    before, after = (jp.solve(one, crowds(1), "closest", **options).value for one in (SYSTEM, designed))
    gains = (after - before) * (-1 if "beamformer" in options else 1)
    assert gains.mean() > 3 * gains.std() / len(gains) ** 0.5


def test_it_repeats_with_its_key_and_keeps_to_a_length():
    first, second = (
        jp.design_waveguides(SYSTEM, crowds(0, 64), "closest", "mrc", key=KEY, rounds=8, max_length_m=6) for _ in "12"
    )
    assert first == second and 5 < first.lengths_m.max() <= 6


def test_what_cannot_be_improved_stays_and_says_so():
    system = jp.System(1)
    drops = jp.sample_drops(KEY, system, 64, 1, region=jp.Rectangle((15, 10), (30, 0)))
    with pytest.warns(jp.InputWarning, match="no better waveguides.*16 drops that were held out"):
        kept = jp.design_waveguides(system, drops, "closest", "mrc", rounds=3)
    assert kept.waveguides == jp.Waveguides([[0, 10]], [[30, 10]])


def test_waveguides_end_where_the_open_floor_does():
    beyond_the_wall = jp.Polygons([[[20, -1], [31, -1], [31, 21], [20, 21]]])
    drops = jp.sample_drops(KEY, jp.System(1), 64, 1, beyond_the_wall, region=jp.Rectangle((10, 4), (20, 0)))
    designed = jp.design_waveguides(jp.System(1), drops, "closest", "mrc", rounds=3).waveguides
    assert 19 < max(designed.feeds_m[0, 0], designed.ends_m[0, 0]) < 20


def test_antennas_that_cannot_follow_are_refused():
    with pytest.raises(jp.InputError, match="Activation fixes where antennas are"):
        jp.design_waveguides(SYSTEM, crowds(0, 64), jp.Activation([1, 2]))


@pytest.mark.slow
def test_the_command_takes_the_warehouse_from_its_drawing_to_a_scenario_that_beats_even_spacing(tmp_path, optimised):
    arguments = ["design", ROOT / "examples" / "warehouse-design.toml", "--rounds", 8, "--drops", 300]
    printed = run_command(*arguments, cwd=tmp_path).stdout
    change, half_width = map(float, re.search(r"interval: (\S+) ± (\S+)", printed).groups())
    assert change > half_width and (tmp_path / "design.png").stat().st_size > 10_000
    designed = float(re.search(r"Designed waveguides: sum rate (\S+)", printed)[1])
    assert jp.run_study(tmp_path / "design.toml").sum_rate[0] == pytest.approx(designed, abs=0.01)
    assert "design.toml exists" in run_command(*arguments, cwd=tmp_path, status=2).stderr
