"""The parts of the local model, against closed forms."""

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from spsa_torch import Box, Integers, Shares
from spsa_torch.tuning.cloud import Cloud
from spsa_torch.tuning.goal import Side
from spsa_torch.tuning.joint import JointChance
from spsa_torch.tuning.links import Link, choose_link
from spsa_torch.tuning.multipliers import Multipliers
from spsa_torch.tuning.regression import LEVEL, LINEAR, Regression
from spsa_torch.tuning.space import Space


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.sampled_from([-np.inf, -0.1, -7.0]), st.sampled_from([np.inf, 0.9]), st.floats(-0.5, 0.5))
def test_a_link_has_its_inverse_and_its_derivative(low, high, t):
    link = Link(low, high)
    means, slopes = link.mean_and_slope(np.array([t - 1e-6, t, t + 1e-6]))
    assert link.predictor(means)[1] == pytest.approx(t, abs=1e-9)
    assert slopes[1] == pytest.approx((means[2] - means[0]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("side", "outputs", "expected"),
    [
        (Side("served", -1, 0.75), [1, 1], Link(-0.25, 0.75, True)),
        (Side("served", -1, 0.75), [0.5, 0.9, 1], Link(-0.25, 0.75)),
        (Side("late", 1, 0), [-0.05, 0.95], Link(-0.05, 0.95, True)),
        (Side("wait", 1, 2), [0, 1, 30], Link(low=-2)),
        (Side("sales", -1, 5), [3, 4, 9], Link(high=5)),
        (Side("profit", -1, 5), [-3, 4, 9], Link()),
    ],
)
def test_the_link_follows_from_the_values_of_the_output(side, outputs, expected):
    assert choose_link(side, side.sign * (np.array(outputs, float) - side.bound)) == expected


def test_a_chance_on_shared_seeds_gets_its_logistic_curve_with_errors_of_about_the_right_size():
    random, seeds, link, scores = np.random.default_rng(0), np.arange(400) // 4, Link(-0.1, 0.9, True), []
    truth = np.array([0.3, 1.2, -0.5])  # of the log-odds, from those at the bound
    for _ in range(60):
        features = np.column_stack([np.ones(400), random.standard_normal((400, 2))])
        late = random.random(100)[seeds] < scipy.special.expit(features @ truth + scipy.special.logit(0.1))
        fit = Regression(features, np.array([LEVEL, LINEAR, LINEAR]), np.ones(400), seeds).fit(
            late - 0.1, link
        )
        assert fit.scale * link.rate == pytest.approx(1)
        scores.append((fit.coefficients - truth) / np.sqrt(fit.covariance.diagonal()))
    assert np.abs(np.mean(scores, 0)).max() < 0.6
    assert np.std(scores, 0) == pytest.approx(1, abs=0.5)


def test_a_joint_chance_finds_each_entrys_curve_and_the_entry_that_plays_no_part():
    def chance(z):
        return scipy.special.expit(3 + 2 * z[:, 0]) * scipy.special.expit(2 - z[:, 1])

    random = np.random.default_rng(0)
    z, elsewhere = random.standard_normal((5000, 3)), random.uniform(-1.5, 1.5, (100, 3))
    joint = JointChance(z, random.random(5000) < chance(z), np.arange(5000) // 4, np.ones(5000), np.ones(3))
    assert joint.coupling == 0  # these calls ignore their seeds
    assert joint(elsewhere) == pytest.approx(chance(elsewhere), abs=0.04)


def test_seeds_that_fix_a_threshold_for_each_entry_are_noticed_and_sharpen_the_curves():
    random, seeds, signs = np.random.default_rng(0), np.arange(600) // 6, np.array([1.0, -1, 1, 1, -1, 1])
    errors = []
    for _ in range(12):
        z, elsewhere = random.standard_normal((2, 600, 6))
        held = (random.logistic(-4, 1, (100, 6))[seeds] < 2 * signs * z).all(1)
        truth = scipy.special.expit(4 + 2 * signs * elsewhere).prod(1)
        shared, apart = (JointChance(z, held, each, np.ones(600), signs) for each in (seeds, np.arange(600)))
        assert shared.coupling > 0.95
        errors.append([np.square(joint(elsewhere) - truth).mean() for joint in (shared, apart)])
    shared_error, apart_error = np.mean(errors, 0)
    assert shared_error < 0.8 * apart_error


def test_noise_that_a_seed_shares_leaves_the_slopes_exact():
    random, seeds = np.random.default_rng(0), np.arange(40) // 4
    features = np.column_stack([np.ones(40), random.standard_normal((40, 2))])
    values = features @ [5, 2, -3] + 100 * random.standard_normal(10)[seeds]
    fit = Regression(features, np.array([LEVEL, LINEAR, LINEAR]), np.ones(40), seeds).fit(values, Link())
    assert fit.scale * fit.coefficients[1:] == pytest.approx([2, -3], abs=1e-3)


def test_a_cloud_lies_along_the_equations_and_spans_whole_numbers():
    space = Space({"mix": Shares(3), "n": Integers(0, 9), "fixed": Box(2, 2)})
    cloud = Cloud(space, space.start, 1e-4 * np.eye(4))
    root = cloud.units[:4, None] * cloud.root
    assert np.linalg.norm(root[:3].sum(0)) / 3**0.5 == pytest.approx(0.05 * 0.01)  # as thin as it may be
    assert cloud.units[3] == pytest.approx(0.5)
    assert cloud.u(np.append(cloud.root[0], 0)) == pytest.approx([1, 0, 0, 0], abs=1e-9)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(0, 0.5), st.integers(0, 99))
def test_probes_beside_a_bound_keep_to_it_and_to_their_level_of_a_constraint(room, seed):
    space, weights = Space({"x": Box([0] * 4, 100)}), np.array([3.0, 1, 2, 1])
    cloud = Cloud(space, np.array([room, 50, 50, 50]), 4 * np.eye(4))
    u = cloud.directions(8, np.random.default_rng(seed))
    points = cloud.probes(np.zeros(4), u, weights[None] @ cloud.root_in_coordinates)
    assert (cloud.centre + 2 * u).min() < 0
    assert points[:, 0].min() == pytest.approx(0.3 * room)
    assert points @ weights == pytest.approx((cloud.centre + 2 * u) @ weights, abs=1e-3)


def test_a_multiplier_stays_moderate_however_long_its_chance_does_not_respond():
    multipliers, costs, central = Multipliers(1), np.arange(7.0), np.ones(7, bool)
    for quiet_steps in (0, 300, 300):
        for _ in range(quiet_steps):
            multipliers.losses(np.column_stack([costs, np.full(7, 0.9 - 1)]), central)
        assert multipliers.losses(np.column_stack([costs, 0.9 - (costs > 0)]), central).max() < 1e3
