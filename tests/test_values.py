"""Values as people hand them over, and as other programs read them."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxpinch as jp
from jaxpinch.rl.gymnasium import GymnasiumVectorEnv
from tests.support import KEY, LONE_STUDY, octave

WHOLE = [np.int8, np.uint8, np.int64, np.uint64, np.array, jnp.int32]
REAL = [np.float16, np.float32, np.longdouble, jnp.bfloat16, np.int8, jnp.float32]
SEQUENCES = [tuple, np.array, jnp.array, pd.Series, lambda x: range(x[0], x[-1] + 1), lambda x: list(np.uint8(x))]
LABELS = ["größte Nähe", "α = 最近", "far 📡", "plain"]


@pytest.mark.parametrize("kind", WHOLE)
def test_any_integer_counts_as_pythons_does(kind):
    system = jp.System(kind(4), antennas_per_waveguide=kind(1))
    drops = jp.sample_drops(KEY, system, kind(100), kind(4), jp.RandomLayout(kind(4)), first_drop=kind(100))
    assert drops == jp.sample_drops(KEY, jp.System(), 100, 4, jp.RandomLayout(), first_drop=100)
    assert jp.Env(num_users=kind(100)) == jp.Env(num_users=100)
    assert GymnasiumVectorEnv(jp.Env(jp.System(1), 1, None), kind(3)).action_space.shape == (3, 1)
    settings = {"seed": 3, "drops": 100, "layout": {"count": 2}, "motion": {"steps": 100}}
    given = {"seed": kind(3), "drops": kind(100), "layout": {"count": kind(2)}, "motion": {"steps": kind(100)}}
    assert jp.load_scenario(given).to_json() == jp.Scenario(**given).to_json() == jp.load_scenario(settings).to_json()


@pytest.mark.parametrize("kind", REAL)
def test_any_real_number_measures_as_pythons_does(kind):
    assert jp.System(power_dbm=kind(20), noise_dbm=kind(-90)) == jp.System(power_dbm=20, noise_dbm=-90)
    assert jp.Drops(kind(np.full((1, 1, 2), 3))) == jp.Drops([[[3, 3]]])
    assert json.loads(jp.load_scenario(None, {"power_dbm": kind(20)}).to_json())["system"]["power_dbm"] == 20


@pytest.mark.parametrize("kind", SEQUENCES)
def test_any_sequence_lists_as_pythons_does(kind):
    def scenario(values):
        return {"sweep": {"power_dbm": values}, "methods": ({"name": "ddpg", "hidden": values},)}

    values = kind([1, 2, 3])
    assert jp.load_scenario(scenario(values)).fingerprint == jp.load_scenario(scenario([1, 2, 3])).fingerprint
    assert jp.System(3, waveguide_y_m=values) == jp.System(3, waveguide_y_m=[1, 2, 3])
    assert jp.DDPG(hidden=values, order_users=np.True_) == jp.DDPG(hidden=(1, 2, 3), order_users=True)


@pytest.fixture(scope="module")
def mat_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("matlab") / "results.mat"
    methods = [{"name": "closest", "label": label} for label in LABELS]
    jp.run_study(LONE_STUDY | {"title": LABELS[1], "methods": methods, "sweep": {"power_dbm": [5, 15]}}, path)
    return path


def test_a_mat_file_has_doubles_and_whole_text(mat_file):
    kinds = {name: kind for name, _, kind in scipy.io.whosmat(mat_file)}
    assert {kinds[name] for name in ("power_dbm", "seed", "sum_rate")} == {"double"} and kinds["feasible"] == "logical"
    loaded = scipy.io.loadmat(mat_file, simplify_cells=True)
    assert list(loaded["method_name"]) == LABELS and json.loads(loaded["scenario"])["title"] == LABELS[1]


def test_octave_reads_the_same(mat_file):
    shown = "r.method_name{:}, jsondecode(r.scenario).title, num2str(r.power_dbm(1) / 10)"
    code = f'r = load("results.mat"); printf("%s\\n", {shown})'
    assert octave(code, mat_file.parent).splitlines() == [*LABELS, LABELS[1], "0.5"]


def test_an_axis_that_is_named_after_a_label_is_a_matlab_name(tmp_path):
    methods = [{"name": "random-random", "label": label} for label in ("a/ü", "a-b")]
    sweep = {f"methods.{label}.candidates": [100] for label in ("a/ü", "a-b")}
    jp.run_study(LONE_STUDY | {"beamformer": "wmmse", "methods": methods, "sweep": sweep}, tmp_path / "a.mat")
    loaded = scipy.io.loadmat(tmp_path / "a.mat", simplify_cells=True)
    assert [loaded[name] for name in loaded["dimensions"]["sum_rate"][1:3] if name.isidentifier()] == [100, 100]
