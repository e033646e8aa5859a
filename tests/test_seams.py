"""Parts of a user's own: what they can do, and what they cannot get away with."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY

SYSTEM = jp.System(2, noise_dbm=-90, target_rate=0)
DROPS = jp.sample_drops(KEY, SYSTEM, 4, 2, jp.RandomLayout())
POSITIONS = np.array([9.0, 21.0])


class PathLoss(jp.Propagation):
    exponent: float = 3.0
    unit: str = "m"

    def gains(self, links):
        assert self.unit == "m"
        return jp.LineOfSight().gains(links) / links.length_m ** (self.exponent / 2 - 1)


class Doubled(jp.LineOfSight):
    def gains(self, links):
        return 2 * super().gains(links)


class Picky(jp.Method):
    def check(self, system, drops):
        if drops.num_users > 2:
            raise jp.InputError("too many users")

    def __call__(self, problem, key):
        return problem.drop.users[:, 0]


def test_a_model_replaces_the_air_alone():
    lossy = SYSTEM.replace(attenuation_db_per_m=0.1, blockage=jp.StochasticBlockage(0.01))
    offsets_m = np.asarray(lossy.points_m(POSITIONS))[:, None] - np.asarray(DROPS.users)[:, None]
    expected = jp.channel(lossy, DROPS, POSITIONS) / ((offsets_m**2).sum(-1) + 2.5**2) ** 0.25
    np.testing.assert_allclose(jp.channel(lossy.replace(propagation=PathLoss()), DROPS, POSITIONS), expected)


def test_new_gains_inherit_neither_powers_nor_ceilings():
    doubled, louder = SYSTEM.replace(propagation=Doubled()), SYSTEM.replace(power_dbm=30 + 10 * np.log10(4))
    np.testing.assert_allclose(*(jp.solve(one, DROPS, "fix-antenna").rates for one in (doubled, louder)))
    with pytest.raises(jp.InputError, match="does not cover Doubled"):
        jp.upper_bound(doubled, DROPS)


@pytest.mark.slow
def test_a_model_prepares_once_for_a_drop_and_again_when_users_move():
    calls = []

    class ByRow(jp.Propagation):
        def prepare(self, site):
            jax.debug.callback(lambda _: calls.append(0), site.drop.users)
            return site.drop.users[:, 1]

        def gains(self, links):
            return jp.LineOfSight().gains(links) * (links.prepared == links.user[1].ravel()).all()

    system = SYSTEM.replace(propagation=ByRow())
    options = {"method": jp.Grid(3, 2), "beamformer": "mrc"}
    found = jax.block_until_ready(jp.solve(system, DROPS[0], **options))
    assert len(calls) == 2  # To place, and to score.
    np.testing.assert_allclose(found.rates, jp.solve(SYSTEM, DROPS[0], **options).rates)
    walks = (jp.rollout(one, DROPS[0], "closest", "mrc", motion=jp.Motion(steps=3)) for one in (system, SYSTEM))
    np.testing.assert_allclose(*(walk.solution.rates for walk in walks))


@pytest.mark.slow
def test_own_parts_run_through_every_door():
    system = SYSTEM.replace(propagation=PathLoss())
    solved = jp.solve(system, DROPS, Picky(), "rzf")
    walk = jp.rollout(system, DROPS, Picky(), "rzf", motion=jp.Motion(steps=2))
    np.testing.assert_allclose(walk.solution.rates[:, 0], solved.rates)
    env = jp.Env(system, beamformer="rzf", drops=DROPS[0])
    state = env.reset(KEY)[1]
    np.testing.assert_allclose(env.step(KEY, state, env.act(Picky(), state, KEY)).info["rates"], solved.rates[0])

    def total(exponent):
        return jp.solve(SYSTEM.replace(propagation=PathLoss(exponent)), DROPS, Picky(), "rzf").sum_rate.sum()

    assert jax.grad(total)(3.0) == pytest.approx(float(total(3.0001) - total(2.9999)) / 2e-4, rel=1e-5)


def test_every_door_makes_the_same_checks():
    crowd, env = jp.sample_drops(KEY, SYSTEM, 2, 3), jp.Env(SYSTEM, 3, None)
    for door in (jp.solve, jp.rollout, jp.design_waveguides):
        with pytest.raises(jp.InputError, match="too many users"):
            door(SYSTEM, crowd, Picky())
    with pytest.raises(jp.InputError, match="too many users"):
        env.act(Picky(), env.reset(KEY)[1], KEY)
    fair = jp.Env(SYSTEM, 2, None, objective="max-min")
    with pytest.raises(jp.InputError, match="cannot serve MaxMin"):
        fair.act("bcd-ao", fair.reset(KEY)[1], KEY)
    with pytest.raises(jp.InputError, match="DDPG must be trained first"):
        fair.act("ddpg", fair.reset(KEY)[1], KEY)


def test_a_hook_is_used_in_a_method_and_refused_elsewhere():
    class Middle:
        def __call__(self, problem, key):
            return problem.evaluate(POSITIONS)

        def rescore(self, problem, solution):
            return problem.evaluate(solution.positions)

    shaky = SYSTEM.replace(uncertainty=jp.Uncertainty(antenna_m=0.01))
    expected = jp.evaluate(shaky, DROPS, POSITIONS, "mrc").rates
    with pytest.raises(jp.InputError, match=r"Middle has the hook rescore, so it must subclass jaxpinch\.Method"):
        jp.solve(shaky, DROPS, Middle(), "mrc")

    class Declared(Middle, jp.Method):
        pass

    np.testing.assert_allclose(jp.solve(shaky, DROPS, Declared(), "mrc").rates, expected)


def test_an_objective_may_have_a_text_setting():
    class Pick(jp.Objective):
        which: str = "lowest"

        def __call__(self, rates, power_w):
            return rates.min() if self.which == "lowest" else rates.max()

    for which, pick in (("lowest", np.min), ("highest", np.max)):
        found = jp.evaluate(SYSTEM.replace(num_waveguides=1), DROPS, [9], jp.NOMA([0.8, 0.2]), objective=Pick(which))
        np.testing.assert_allclose(found.value, pick(np.asarray(found.rates), axis=1))


@pytest.mark.slow
def test_a_problem_keeps_its_old_fields():
    def method(problem, key):
        changed = dataclasses.replace(problem, start=POSITIONS, beamformer=jp.MRC())
        assert problem.start is None and changed.now is None and changed.replace(reach_m=2.0).start is POSITIONS
        return changed.evaluate(changed.start)

    np.testing.assert_allclose(
        jp.solve(SYSTEM, DROPS, method).rates, jp.evaluate(SYSTEM, DROPS, POSITIONS, "mrc").rates
    )


def overspends(channel, target_rate, key):
    return jnp.ones_like(channel)


def makes_nan(channel, target_rate, key):
    return channel * jnp.log(-1 - abs(channel))


class Broken(jp.Propagation):
    def gains(self, links):
        return links.length_m * jnp.nan + 0j


def altered(**changes):
    return lambda problem, key: problem.evaluate(POSITIONS).replace(**changes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the method's own Solution")
@pytest.mark.parametrize(
    "parts",
    [
        {"beamformer": overspends},
        {"beamformer": makes_nan},
        {"beamformer": makes_nan, "objective": "max-min"},
        {"method": lambda problem, key: jnp.full(2, jnp.nan)},
        {"method": lambda problem, key: jnp.full(2, jnp.nan), "beamformer": "wmmse"},
        {"method": altered(power_w=jnp.array(2.0))},
        {"method": altered(positions=jnp.array([9.0, 31.0]))},
        {"method": altered(rates=jnp.full(2, jnp.nan))},
        {"propagation": Broken(), "beamformer": "wmmse"},
    ],
)
def test_what_breaks_a_rule_is_neither_feasible_nor_converged_and_the_checker_says_so(parts):
    parts = {"method": "fixed", "beamformer": "mrc"} | parts
    options = {name: part for name, part in parts.items() if name != "propagation"}
    found = jp.solve(SYSTEM.replace(propagation=parts.get("propagation")), DROPS, **options)
    assert not found.feasible.any() and not found.converged.any()
    with pytest.raises(jp.InputError, match="with K = 2 and M = 2"):
        jp.check_parts(**parts, sizes=[(2, 2)])


@pytest.mark.slow
@pytest.mark.parametrize("parts", [{"propagation": jp.LineOfSight()}, {"method": "tdma"}, {"beamformer": "uplink-sic"}])
def test_the_checker_passes_built_in_parts(parts):
    jp.check_parts(**parts, sizes=[(2, 2)])


@pytest.mark.slow
def test_the_checker_catches_false_ceilings():
    class Boastful(Doubled):
        ceilings = jp.LineOfSight.ceilings

    with pytest.raises(jp.InputError, match="pass its ceilings"):
        jp.check_parts(propagation=Boastful())


def test_merit_sees_the_placement_that_is_scored():
    system, crowded = jp.System(1, antennas_per_waveguide=3, min_spacing_m=0.5, target_rate=0), [[9.0, 9.1, 31.0]]

    def reports_merit(problem, key):
        return problem.evaluate(crowded).replace(value=problem.merit(crowded))

    scored = jp.solve(system, DROPS, lambda problem, key: crowded, "mrc")
    np.testing.assert_allclose(jp.solve(system, DROPS, reports_merit, "mrc").value, scored.sum_rate)


@pytest.mark.slow
def test_the_debugging_switches_reach_a_function_of_ones_own():
    seen, arguments = [], (SYSTEM, DROPS[:2], POSITIONS)

    def looks(channel, target_rate, key):
        seen.append(float(abs(channel).sum()))
        return jp.MRC()(channel, target_rate, key)

    with jax.disable_jit():
        rates = jp.batch_sumrate(*arguments, looks)
    assert len(set(seen)) == 2 and rates == pytest.approx(np.asarray(jp.batch_sumrate(*arguments, "mrc")))
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jp.batch_sumrate(*arguments, makes_nan)


def test_other_kinds_of_key_give_drops_that_do_not_depend_on_the_batch():
    system, key = SYSTEM.replace(fading=jp.Rician()), jax.random.key(1, impl="rbg")
    whole, last = jp.sample_drops(key, system, 6, 2), jp.sample_drops(key, system, 1, 2, first_drop=5)
    np.testing.assert_allclose(jp.channel(system, whole, POSITIONS)[5:], jp.channel(system, last, POSITIONS))
