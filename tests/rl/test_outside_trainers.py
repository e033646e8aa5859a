import importlib.util
import re
import sys

import pytest

from tests.support import HANG_S, ROOT, run_command


@pytest.mark.older_jax
@pytest.mark.slow
@pytest.mark.parametrize(("example", "library"), [("with_sb3", "stable_baselines3"), ("with_rejax", "rejax")])
def test_an_outside_trainer_ends_clearly_above_random_actions_on_three_seeds(example, library):
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"{library} is not installed")
    printed = run_command(ROOT / "examples" / "trainers" / f"{example}.py", command=[sys.executable], timeout=HANG_S)
    random, *trained = map(float, re.findall(r": (\S+)", printed.stdout))
    # A mean over 2,000 episodes has a standard error of about 0.2.
    assert len(trained) == 3 and min(trained) > random + 1.5
