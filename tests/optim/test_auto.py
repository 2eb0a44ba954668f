"""What AutoSPSA adds to the behaviour of every optimizer. Each problem's optimum is known in closed form."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import optimize

from spsa_torch.optim import AutoSPSA, Box, Integers, Simplex, _auto

# With Newton steps, and with first-order ones.
SIZES = pytest.mark.parametrize("size", [6, 300])


def solve(loss, x0, budget=600, noise=0.0, seed=0, **options):
    """The final point and the optimizer, with NumPy's noise, which no two probes share."""
    x, rng = torch.tensor(x0, dtype=torch.float64), np.random.default_rng(seed)
    optimizer = AutoSPSA([x], seed=seed, **options)
    while optimizer.evaluations < budget:
        optimizer.tell([loss(probe) + noise * rng.normal() for probe in optimizer.ask()[0].numpy()])
    return x.numpy(), optimizer


def ellipsoid(size, condition=1.0, optimum=1.0):
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(size, size))).Q
    root = np.geomspace(1, condition**-0.5, size)[:, None] * axes
    return lambda x: np.square(root @ (x - optimum)).sum()


def huber(x):
    return np.hypot(1, x - 1).sum() - len(x)


class TestWithoutGains:
    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("loss", "x0", "noise", "gap"),
        [
            pytest.param(ellipsoid(20), np.zeros(20), 0.05, 1e-3, id="noisy"),
            pytest.param(ellipsoid(1), np.zeros(1), 0.1, 1e-3, id="one dimension"),
            pytest.param(ellipsoid(300), np.zeros(300), 0.01, 0.02, id="many dimensions"),
            pytest.param(ellipsoid(5, optimum=1e3), np.zeros(5), 0.02, 1e-3, id="far away"),
            pytest.param(ellipsoid(5, optimum=1e-5), np.zeros(5), 0.02, 1e-3, id="close by"),
            pytest.param(ellipsoid(8, condition=1e4), np.zeros(8), 0, 1e-6, id="ill-conditioned"),
            pytest.param(lambda x: huber(x * np.geomspace(0.03, 30, 8)), np.zeros(8), 1e-3, 0.02, id="units"),
            pytest.param(lambda x: huber(x / [1e-6, 1, 1e6]), [3e-6, 3, 3e6], 0.01, 1e-3, id="units of x0"),
            pytest.param(ellipsoid(10), np.full(10, 1e-3), 0.03, 1e-3, id="tiny start"),
            pytest.param(
                lambda x: 1 - np.exp(-huber(x - 999.5)), np.full(3, 1e3), 0.02, 0.01, id="narrow dip"
            ),
            pytest.param(lambda x: huber(x) if x.max() < 1.2 else 1e30, np.zeros(4), 0.003, 1e-3, id="cliff"),
            pytest.param(optimize.rosen, [-1.2, 1], 0, 1e-6, id="valley"),
            pytest.param(lambda x: np.abs(x - 1).sum(), np.zeros(8), 0, 1e-3, id="kinks"),
            pytest.param(lambda x: np.abs(x - 7).round().sum(), np.zeros(5), 0, 0, id="plateaus"),
            pytest.param(lambda x: (1 - np.cos(x)).sum(), np.linspace(-2, 2, 12), 0.05, 0.02, id="periodic"),
        ],
    )
    def test_it_closes_the_gap(self, loss, x0, noise, gap):
        first = loss(np.array(x0))
        assert loss(solve(loss, x0, 2000 if len(x0) > 64 else 800, noise * first)[0]) <= gap * first

    @pytest.mark.slow
    def test_a_signal_that_was_chance_does_not_keep_the_probes_narrow(self):
        loss, x, rng = (
            ellipsoid(5, optimum=1e3),
            torch.zeros(5, dtype=torch.float64),
            np.random.default_rng(0),
        )
        first, optimizer = loss(np.zeros(5)), AutoSPSA([x], seed=0)
        for step in range(110):
            optimizer.tell(
                [loss(probe) + 0.02 * first * rng.normal() for probe in optimizer.ask()[0].numpy()]
            )
            if step == 3:  # as after a step whose noise was large by chance
                optimizer._method.region.found_signal, optimizer._method.region.widest = True, 1.0
        assert loss(x.numpy()) < 0.01 * first

    def test_noise_without_a_variance_does_not_throw_it(self):
        rng, loss = np.random.default_rng(0), ellipsoid(8)
        assert loss(solve(lambda x: loss(x) + 0.1 * rng.standard_cauchy(), np.zeros(8))[0]) < 0.01

    @pytest.mark.slow
    @pytest.mark.parametrize("inside", [True, False], ids=["drawn by torch", "drawn outside"])
    def test_it_fits_minibatches_as_least_squares_does(self, inside):
        features = torch.randn(500, 6)
        targets = features @ torch.arange(6.0) + torch.randn(500)
        x = torch.zeros(6)
        optimizer = AutoSPSA([x], seed=0)

        def loss(rows):
            return (features[rows] @ x - targets[rows]).square().mean()

        while optimizer.evaluations < 1200:
            batch = torch.randint(500, (16,))
            optimizer.step(lambda batch=batch: loss(torch.randint(500, (16,)) if inside else batch))
        assert (x - torch.linalg.lstsq(features, targets).solution).norm() < 0.2

    @pytest.mark.slow
    @SIZES
    @pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e3), (1e200, 0), (1e-200, 0)])
    def test_the_unit_and_level_of_the_loss_do_not_change_the_path(self, size, factor, shift):
        plain, _ = solve(huber, np.zeros(size), 200, noise=0.1)
        changed, _ = solve(lambda x: factor * huber(x) + shift, np.zeros(size), 200, noise=0.1 * factor)
        assert huber(plain) < 0.95 * huber(np.zeros(size))
        assert changed == pytest.approx(plain, abs=1e-6)

    @SIZES
    def test_from_the_optimum_it_strays_no_further_than_the_noise(self, size):
        assert huber(solve(huber, np.ones(size), noise=0.1)[0]) < 0.2

    def test_pure_noise_leaves_it_near_its_start_and_is_reported_once(self):
        with pytest.warns(RuntimeWarning, match="nothing but noise.*`scale`") as caught:
            assert np.abs(solve(lambda x: 0.0, np.ones(4), 2000, noise=1.0)[0] - 1).max() < 3
        assert [warning.filename for warning in caught] == [__file__]

    @pytest.mark.parametrize("seed", range(2))
    def test_it_stays_at_a_bottom_where_both_probes_round_to_the_same_loss(self, seed):
        x, errors = torch.zeros(1), []
        optimizer = AutoSPSA([x], seed=seed)
        for _ in range(80):
            optimizer.step(lambda: (x - 1).square().sum())
            errors.append(abs(x.item() - 1))
        assert max(errors[30:]) < 1e-5

    def test_float16_weights_on_a_flat_floor_keep_what_they_have_found(self):
        inputs = torch.randn(100, 2)
        labels = inputs[:, :1] > 0
        inputs[:, :1] += 2.0 * labels - 1
        model = torch.nn.Linear(2, 1).half()
        optimizer = AutoSPSA(model, seed=0)

        def error_rate():
            return ((model(inputs.half()) > 0) != labels).float().mean()

        for _ in range(80):
            optimizer.step(error_rate)
        assert error_rate() == 0

    @pytest.mark.parametrize("constraint", [None, Box(-math.inf, math.inf)], ids=repr)
    def test_a_loss_without_a_floor_stops_at_the_end_of_float16(self, constraint):
        x = torch.full((2,), -6e4, dtype=torch.float16)
        optimizer = AutoSPSA([x], constraint=constraint, seed=0)
        for _ in range(30):
            assert optimizer.step(lambda: x.float().sum()).isfinite()
        assert x.tolist() == pytest.approx([-65504] * 2, rel=0.01)

    def test_after_long_on_a_plateau_it_descends_again(self):
        x, optimizer = solve(lambda x: max(huber(x) - 0.1, 0), np.zeros(3), 300)
        for _ in range(30):
            optimizer.tell(torch.zeros(len(optimizer.ask()[0])))
        for _ in range(60):
            optimizer.tell((optimizer.ask()[0] - 3).square().sum(1))
        assert x == pytest.approx(3, abs=0.1)

    def test_a_loss_without_a_floor_leaves_everything_finite(self):
        x, _ = solve(lambda x: x.sum(), np.zeros(3), 300)
        assert -math.inf < x.sum() < -1e6

    @pytest.mark.parametrize("seed", range(3))
    def test_it_reports_the_noise_and_the_curvature(self, seed):
        gains = solve(ellipsoid(6), np.zeros(6), 600, noise=0.3, seed=seed)[1].gains
        assert 0.15 < gains["noise"] < 0.6
        assert 0 < gains["lr"] < 1 / 6  # SPSA diverges on this sphere beyond that


@pytest.mark.filterwarnings("ignore:a loss is not finite")
class TestLossesThatAreNotFinite:
    def test_it_finds_an_optimum_beside_a_forbidden_region(self):
        def loss(x):
            return (x - 0.2 * np.log(x)).sum() if x.min() > 0 else math.nan

        assert solve(loss, np.full(4, 3.0), noise=0.001)[0] == pytest.approx(0.2, abs=0.02)

    def test_first_probes_that_are_far_too_wide_shrink_in_time(self):
        def loss(x):
            return huber(1e4 * x) if np.abs(x).max() < 1e-3 else math.inf

        assert solve(loss, np.zeros(3))[0] == pytest.approx(1e-4, rel=0.01)

    @pytest.mark.parametrize(("size", "gap"), [(1, 0.01), (6, 0.01), (300, 20)])
    def test_failures_at_random_do_not_shrink_the_probes(self, size, gap):
        rng, loss = np.random.default_rng(0), ellipsoid(size)
        x, _ = solve(
            lambda x: math.nan if rng.random() < 0.05 else loss(x),
            np.zeros(size),
            2000 if size > 64 else 600,
            0.2,
        )
        assert loss(x) < gap

    @pytest.mark.slow
    @pytest.mark.filterwarnings("ignore:a loss is too large")
    @pytest.mark.parametrize("penalty", [math.inf, 1e10, torch.finfo(torch.float32).max])
    def test_a_huge_penalty_does_as_well_as_an_infinite_one(self, penalty):
        x = torch.rand(30) + 0.5
        optimizer = AutoSPSA([x], seed=0)
        while optimizer.evaluations < 3000:
            optimizer.step(lambda: (x - 0.1).square().mean() if (x > 0).all() else penalty)
        assert (x - 0.1).abs().max() < 1e-3

    @SIZES
    def test_whichever_probe_fails_the_others_are_used(self, size):
        x, optimizer = solve(huber, np.zeros(size), 24, directions_per_step=6)
        before = huber(x)
        for probe in range(12):
            losses = [huber(point) for point in optimizer.ask()[0].numpy()]
            losses[probe] = math.nan
            with pytest.warns(RuntimeWarning, match="probe is left out"):
                optimizer.tell(losses)
        assert huber(x) < 0.95 * before


class TestLopsidedLosses:
    @pytest.mark.slow
    @pytest.mark.parametrize("high", [math.inf, 30.0])
    def test_a_wall_on_one_side_and_noise_that_grows_with_the_point(self, high):
        """The mean loss is 106 at the start, and 26 at best."""
        rng, box = np.random.default_rng(0), Box(0.01, high)
        x, _ = solve(lambda x: (rng.exponential(x) + 1 / x).sum(), [8.0] * 13, 5000, constraint=box)
        assert (x + 1 / x).sum() < 30

    @pytest.mark.slow
    @pytest.mark.parametrize("seed", range(3))
    def test_a_bound_on_one_side(self, seed):
        """A newsvendor with exponential demand. The best order is 100 ln 2.5 = 91.6."""
        rng, options = np.random.default_rng(seed), {"constraint": Box(0, math.inf), "seed": seed}
        x, _ = solve(lambda x: 2 * x[0] - 5 * min(x[0], rng.exponential(100)), [10.0], 1000, **options)
        assert 65 < x[0] < 125

    @pytest.mark.parametrize("start", [[1e-6, 0], [1e-8, 1]])
    def test_a_start_that_is_tiny_by_accident(self, start):
        x, _ = solve(lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2, start)
        assert x == pytest.approx([3, 4], abs=0.01)

    def test_a_finite_box_gives_the_scale(self):
        high = torch.tensor([1e-3, 300], dtype=torch.float64)
        (probes,) = AutoSPSA([0 * high], constraint=Box(-high, high), seed=0).ask()
        assert 0.1 < (probes.abs().amax(0) / high).min() < 1


class TestPeriodicLosses:
    @pytest.mark.slow
    @pytest.mark.parametrize("seed", range(2))
    def test_noise_does_not_widen_the_probes_past_the_period(self, seed):
        """A chain of 30 angles from a random start, where the loss is about 29 above its floor."""
        x0 = np.random.default_rng(4).uniform(0, 6, 30)
        x, optimizer = solve(lambda x: -np.cos(np.diff(x)).sum(), x0, 1000, noise=1.5, seed=seed)
        assert optimizer.gains["perturbation"] < 1.5
        assert (1 - np.cos(np.diff(x))).sum() < 12


class TestScales:
    @pytest.mark.slow
    @pytest.mark.parametrize("constraint", [None, Box(-100, 100)], ids=repr)
    def test_first_order_steps_learn_units_that_the_start_hides(self, constraint):
        units = np.geomspace(1 / 30, 30, 48)
        x, optimizer = solve(
            lambda x: np.square(x / units - 1).sum(), np.zeros(48), 2500, constraint=constraint
        )
        assert np.square(x / units - 1).mean() < 0.1
        widths = optimizer._method._width(optimizer._layout.pieces[0]).numpy()
        assert np.corrcoef(np.log(widths), np.log(units))[0, 1] > 0.8

    def test_curvature_that_no_axis_explains_changes_the_scales_little(self):
        signs = np.random.default_rng(0).choice([-1, 1], 100)
        _, optimizer = solve(lambda x: (signs @ x - 5) ** 2 + 0.01 * huber(x), np.zeros(100), 1000)
        assert np.log(optimizer._method._scaling.scales).std() < 0.5

    def test_halves_are_complementary_and_uncorrelated_over_a_cycle(self):
        optimizer = AutoSPSA([torch.zeros(40)], seed=0)
        layout = optimizer._prepare()
        directions = layout.signs(layout.pieces[0], 0, layout.cycle)
        assert (directions[0::2].abs() + directions[1::2].abs() == 1).all()
        assert torch.equal(directions.T @ directions / layout.cycle, layout.coverage * torch.eye(40))

    def test_zero_biases_take_the_size_of_the_weights_and_not_of_a_normalisation(self):
        weight, gain, bias = torch.full((20, 20), 0.02), torch.ones(20), torch.zeros(20)
        probes = AutoSPSA([weight, gain, bias], seed=0).ask()
        torch.testing.assert_close(probes[2].abs().max(), (probes[0] - weight).abs().max())


class TestProgress:
    @SIZES
    def test_it_falls_back_from_a_slope_that_misleads_and_says_that_it_has_stalled(self, size):
        """Everywhere but at the start the loss is a plane that lies above the start's."""
        x = torch.zeros(size, dtype=torch.float64)
        optimizer, returned = AutoSPSA([x], seed=0), []

        def run():
            for _ in range(80):
                optimizer.step(lambda: 10.0 * x.any() + x.sum().tanh())
                returned.append(not x.any())

        with pytest.warns(RuntimeWarning, match="has stalled") as caught:
            run()
        assert len(caught) == 1
        assert sum(returned) >= 4


class TestCurvature:
    def test_the_fitted_hessian_is_that_of_autograd(self):
        mixing = 0.5 * torch.randn(5, 5, dtype=torch.float64)

        def loss(x):
            return (mixing @ (x - 1)).cosh().sum() + 0.1 * (x - 1).square().sum()

        x = torch.zeros(5, dtype=torch.float64)
        optimizer = AutoSPSA([x], seed=0)
        noise = np.random.default_rng(0)  # which keeps the probes from shrinking to nothing
        while optimizer.evaluations < 300:
            optimizer.step(lambda: loss(x) + 1e-5 * noise.normal())
        region, exact = optimizer._method.region, torch.autograd.functional.hessian(loss, x).numpy()
        assert np.linalg.norm(region.hessian * region.history.unit - exact) < 0.05 * np.linalg.norm(exact)

    def test_the_first_order_step_size_follows_the_trace_of_the_hessian(self):
        weights = np.linspace(1, 9, 300)
        optimizer = solve(lambda x: weights @ (x - 1) ** 2, np.zeros(300), 400)[1]
        assert 0.3 < optimizer.gains["lr"] * 2 * weights.sum() < 1.3

    @staticmethod
    def end_under_random_levels(spread, steps):
        x, rng = torch.zeros(6, dtype=torch.float64), np.random.default_rng(0)
        optimizer = AutoSPSA([x], seed=0)
        for _ in range(steps):
            losses = np.array([huber(probe) for probe in optimizer.ask()[0].numpy()])
            optimizer.tell(losses + spread * rng.normal())
        return x

    def test_large_levels_that_a_step_shares_cancel(self):
        ends = [self.end_under_random_levels(spread, 5) for spread in (1e4, 1e7)]
        torch.testing.assert_close(*ends, rtol=0, atol=1e-6)

    @pytest.mark.parametrize("spread", [0.1, 1, 10, 100])
    def test_levels_of_any_size_do_not_hold_a_run_back(self, spread):
        assert huber(self.end_under_random_levels(spread, 10).numpy()) < 1e-6 * huber(np.zeros(6))

    def test_a_level_that_jumps_for_good_is_no_penalty(self):
        x = torch.zeros(6, dtype=torch.float64)
        optimizer = AutoSPSA([x], seed=0)
        for step in range(40):
            optimizer.tell([huber(probe) + 1e9 * (step > 4) for probe in optimizer.ask()[0].numpy()])
        assert huber(x.numpy()) < 1e-3

    @pytest.mark.parametrize("trend", [0.03, -0.3, 10])
    def test_a_trend_in_the_level_is_not_taken_for_a_slope(self, trend):
        x, rng = torch.zeros(10, dtype=torch.float64), np.random.default_rng(0)
        optimizer = AutoSPSA([x], seed=0)
        for step in range(25):
            optimizer.tell([huber(p) + trend * step + 0.1 * rng.normal() for p in optimizer.ask()[0].numpy()])
        assert huber(x.numpy()) < 1e-3 * huber(np.zeros(10))


def sawtooth(x):
    """Each entry gains 1 at every whole number up to 5, and then loses it again by the next. The least is −2.5 each."""
    return (x / 2 - np.floor(x).clip(max=5) + 10 * (x < 0) * np.abs(x)).sum()


class TestLossesWithoutNoise:
    @pytest.mark.slow
    def test_most_runs_find_the_tip_of_the_lowest_tooth(self):
        ends = [solve(sawtooth, np.full(4, 2.3), 1500, seed=seed)[0] for seed in range(5)]
        assert np.median([sawtooth(end) for end in ends]) < -9.95

    @pytest.mark.slow
    def test_it_slides_along_a_wall_to_the_optimum(self):
        def loss(x):
            return np.square(x - [3, -2, 5]).sum() + 1000 * (x[0] > 2)

        ends = [loss(solve(loss, -np.ones(3), 4000, seed=seed)[0]) for seed in range(7)]
        assert np.median(ends) == pytest.approx(1, abs=1e-3)
        assert max(ends) < 2  # none lies beyond the wall

    @pytest.mark.slow
    def test_weight_decay_between_steps_does_not_halt_a_run(self):
        x = torch.zeros(4, dtype=torch.float64)
        optimizer = AutoSPSA([x], seed=0)
        for step in range(200):
            optimizer.step(lambda: optimize.rosen(x.numpy()))
            x.mul_(1 - 1e-6 * (step >= 12))
        assert optimize.rosen(x.numpy()) < 1e-6

    @pytest.mark.slow
    def test_a_point_that_the_user_sets_during_a_compass_search_is_kept(self):
        x = torch.full((4,), 2.3, dtype=torch.float64)
        optimizer = AutoSPSA([x], seed=0)
        while not optimizer.evaluations or not optimizer._method.searching:
            optimizer.step(lambda: sawtooth(x.numpy()))
        x.fill_(5.0)
        optimizer.ask()
        assert optimizer._method.region.best == pytest.approx(5)

    @pytest.mark.slow
    def test_a_compass_search_resumes_bit_for_bit(self):
        def step(optimizer):
            optimizer.tell([sawtooth(probe) for probe in optimizer.ask()[0].numpy()])

        x = torch.full((4,), 2.3, dtype=torch.float64)
        optimizer = AutoSPSA([x], seed=0)
        assert any(step(optimizer) or optimizer._method.searching for _ in range(200))
        step(optimizer)
        y = x.clone()
        resumed = AutoSPSA([y])
        resumed.load_state_dict(optimizer.state_dict())
        for _ in range(40):
            step(optimizer)
            step(resumed)
            assert torch.equal(x, y)

    @pytest.mark.slow
    def test_a_loss_that_changes_during_a_compass_search_is_followed(self):
        x = torch.full((4,), 2.3, dtype=torch.float64)
        optimizer = AutoSPSA([x], seed=0)
        for _ in range(200):
            if not optimizer.evaluations or not optimizer._method.searching:
                optimizer.step(lambda: sawtooth(x.numpy()))
        assert optimizer._method.searching
        for _ in range(80):
            optimizer.step(lambda: huber(x.numpy()))
        assert x.numpy() == pytest.approx(1, abs=0.05)


def test_a_step_into_a_region_of_nans_is_not_repeated_for_ever():
    """The cost of six queues has a pole where a server no longer keeps up, and Newton's steps overshoot it."""
    loads = np.linspace(1, 4, 6)

    def cost(x):
        return (loads / (x - loads) + 4 * x).sum() if (x > loads).all() else math.nan

    best, gaps = cost(loads + np.sqrt(loads) / 2), []
    for seed in range(3):
        with pytest.warns(RuntimeWarning, match="not finite"):
            end = solve(cost, np.full(6, 9.0), 400, seed=seed)[0]
        gaps.append((cost(end) - best) / (cost(np.full(6, 9.0)) - best))
    assert max(gaps) < 0.02


class TestLargeModels:
    @pytest.mark.parametrize("size", [3, 100, 300])
    @pytest.mark.parametrize("directions", [4, 16])
    def test_every_step_has_the_probes_that_a_pool_was_sized_for(self, size, directions):
        x = torch.zeros(size, dtype=torch.float64)
        optimizer = AutoSPSA([x], directions_per_step=directions, seed=0)
        for _ in range(400 // directions if size > 64 else 12):
            (probes,) = optimizer.ask()
            assert len(probes) == 2 * directions
            optimizer.tell((probes - 1).square().sum(1))
        assert (x - 1).square().mean() < (0.5 if size > 64 else 1e-4)

    def test_many_directions_at_once_do_not_overshoot_a_dominant_curvature(self):
        tilt = np.random.default_rng(0).normal(size=200)

        def loss(x):
            return (tilt @ (x - 1)) ** 2 + 0.01 * np.square(x - 1).sum()

        x, optimizer = solve(loss, np.full(200, 0.5), 3000, directions_per_step=32)
        assert loss(x) < 0.6
        assert optimizer._method.progress.setbacks == 0

    @pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
    def test_low_memory_descends_and_keeps_no_tensor(self, dtype):
        x = torch.randn(100).to(dtype)
        optimizer, first = AutoSPSA([x], low_memory=True, seed=0), (x.float() - 1).square().sum()
        for _ in range(600):
            optimizer.step(lambda: (x.float() - 1).square().sum())
        assert (x.float() - 1).square().sum() < 0.15 * first
        assert not any(isinstance(value, torch.Tensor) for value in optimizer.state[x].values())

    def test_low_memory_refuses_what_it_cannot_undo_or_load(self):
        with pytest.raises(ValueError, match="low_memory takes no constraint"):
            AutoSPSA([torch.zeros(2)], low_memory=True, constraint=Box(0, 1))
        _, optimizer = solve(huber, np.zeros(2), 10)
        with pytest.raises(ValueError, match="low_memory=False"):
            AutoSPSA([torch.zeros(2)], low_memory=True).load_state_dict(optimizer.state_dict())

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("constraint", "start", "best"),
        [(Box(0, 0.6), 0.3, 0.6), (Integers(-3, 9), 5, 1), (Simplex(), 0.25, None)],
        ids=repr,
    )
    def test_first_order_steps_keep_a_constraint_and_approach_its_optimum(self, constraint, start, best):
        goal = torch.tensor([0.7, 0.3, 0, 0]) if best is None else torch.tensor(1.0)
        x = torch.full((20, 4), float(start))
        optimizer, best = AutoSPSA([x], constraint=constraint, seed=0), goal if best is None else best
        first = (x - best).square().sum()
        for _ in range(400):
            optimizer.step(lambda: constraint.check(x) or (x - goal).square().sum())
        assert (x - best).square().sum() < 0.2 * first

    @pytest.mark.slow
    def test_among_many_kinks_it_does_not_come_to_rest_short_of_the_minimum(self):
        rng = np.random.default_rng(0)
        normals, optimum = rng.normal(size=(120, 60)), 3 * rng.normal(size=60)

        def hinges(x):
            return np.maximum(normals @ (x - optimum), 0).sum()

        assert hinges(solve(hinges, np.zeros(60), 10_000)[0]) < 0.003 * hinges(np.zeros(60))

    @pytest.mark.slow
    def test_the_random_walk_of_tiny_batches_does_not_saturate_a_network(self):
        def unexplained(seed):
            torch.manual_seed(seed)
            inputs = torch.randn(4000, 20)
            targets = inputs[:, :4].sum(1, keepdim=True).tanh()
            model = torch.nn.Sequential(torch.nn.Linear(20, 24), torch.nn.Tanh(), torch.nn.Linear(24, 1))
            optimizer = AutoSPSA(model, seed=seed)
            while optimizer.evaluations < 4000:
                rows = torch.randint(4000, (4,))
                optimizer.step(lambda rows=rows: (model(inputs[rows]) - targets[rows]).square().mean())
            return ((model(inputs) - targets).square().mean() / targets.var()).item()

        assert np.mean([unexplained(seed) for seed in range(3)]) < 0.4

    @pytest.mark.slow
    def test_a_layer_behind_a_normalisation_outgrows_a_tiny_start(self):
        inputs = torch.randn(256, 60)
        labels = inputs[:, :8].argmax(1)
        hidden, last = 0.02 * torch.randn(60, 16), 0.02 * torch.randn(16, 8)
        optimizer = AutoSPSA([hidden, last], seed=0)

        def loss():
            features = torch.nn.functional.layer_norm(inputs @ hidden, (16,)).relu()
            return torch.nn.functional.cross_entropy(features @ last, labels)

        while optimizer.evaluations < 2500:
            optimizer.step(loss)
        assert loss() < 0.4 * math.log(8)

    @pytest.mark.slow
    def test_it_converges_on_a_lopsided_loss_far_from_its_start(self):
        def loss(x):
            return (np.exp(x - 3) - (x - 3) - 1).sum()

        assert loss(solve(loss, np.zeros(300), 15_000)[0]) < 1e-5

    def test_entries_whose_scale_is_zero_stay_where_the_user_puts_them(self):
        x, free = torch.randn(400), torch.arange(400) >= 50
        optimizer = AutoSPSA([x], scale=free.float(), seed=0)
        for step in range(200):
            optimizer.step(lambda: (x - 3).square().sum())
            if step == 5:
                x[~free] = 0
        assert not x[~free].any()

    @pytest.mark.parametrize("calls", [{0}, {0, 1}, {6, 7}, {8, 9}, {10}, {20, 21}, {24}], ids=str)
    @pytest.mark.parametrize("size", [100, 300])
    def test_a_stray_penalty_costs_little_whichever_probes_it_strikes(self, size, calls):
        def end(struck):
            numbers = itertools.count()
            x, _ = solve(lambda x: 1e12 if next(numbers) in struck else huber(x), np.zeros(size), 1000)
            return huber(x)

        assert end(calls) < end(set()) + 0.1 * huber(np.zeros(size))

    def test_a_staircase_does_not_collapse_the_probes(self):
        inputs = torch.randn(400, 100)
        labels, weights = inputs[:, :10].sum(1) > 0, 0.1 * torch.randn(100)
        optimizer = AutoSPSA([weights], seed=0)
        for _ in range(1200):
            rows = torch.randint(400, (128,))
            optimizer.step(lambda rows=rows: ((inputs[rows] @ weights > 0) != labels[rows]).float().mean())
        assert ((inputs @ weights > 0) != labels).float().mean() < 0.12

    @pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
    @pytest.mark.parametrize(
        ("size", "options"),
        [
            (6, {}),
            (6, {"constraint": Simplex()}),
            (60, {"constraint": Box(-1, 1)}),
            (300, {}),
            (300, {"constraint": Box(-1, 1), "directions_per_step": 8}),
            (300, {"low_memory": True}),
        ],
        ids=str,
    )
    def test_on_cuda_it_takes_the_steps_that_it_takes_on_the_cpu(self, size, options):
        def final(device):
            x = torch.full((size,), 1 / size, dtype=torch.float64, device=device)
            goal, optimizer = torch.linspace(0, 1, size).to(x), AutoSPSA([x], seed=0, **options)
            for _ in range(3):
                optimizer.step(lambda: (x - goal).cosh().sum())
                optimizer.load_state_dict(optimizer.state_dict())
                optimizer.tell((optimizer.ask()[0] - goal).cosh().sum(1))
            return x.cpu()

        torch.testing.assert_close(final("cuda"), final("cpu"), rtol=0, atol=1e-3)


class TestConstraints:
    @pytest.mark.parametrize("constraint", [Box(-1, 1), Simplex()], ids=repr)
    def test_a_skewed_bowl_whose_bottom_is_outside_ends_where_scipy_does(self, constraint):
        loss, x0 = ellipsoid(5, condition=30, optimum=np.linspace(-1.5, 1.5, 5)), np.full(5, 0.2)
        simplex = {"bounds": [(0, 1)] * 5, "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}}
        limits = simplex if isinstance(constraint, Simplex) else {"bounds": [(-1, 1)] * 5}
        best = optimize.minimize(loss, x0, **limits).fun
        assert loss(solve(loss, x0, 300, constraint=constraint)[0]) - best < 2e-3 * (loss(x0) - best)

    def test_near_bounds_do_not_bias_an_optimum_inside(self):
        loss = ellipsoid(4, optimum=np.array([0.1, 0.2, 0.8, 0.9]))
        assert loss(solve(loss, np.full(4, 0.5), noise=0.01, constraint=Box(0, 1))[0]) < 1e-3

    def test_whole_and_real_groups_move_together(self):
        counts, rates = torch.tensor([9, 0]), torch.zeros(2)
        optimizer = AutoSPSA(
            [{"params": [counts], "constraint": Integers(0, 9)}, {"params": [rates]}], seed=0
        )
        for _ in range(40):
            optimizer.step(lambda: (counts - 4).square().sum() + (rates - 0.1 * counts).square().sum())
        assert counts.tolist() == [4, 4]
        assert rates.tolist() == pytest.approx([0.4, 0.4], abs=0.01)


class TestInterface:
    @pytest.mark.parametrize("size", [1, 3, 20, 60, 300])
    def test_a_step_has_few_probes(self, size):
        _, optimizer = solve(huber, np.zeros(size), 20)
        assert 2 <= len(optimizer.ask()[0]) <= _auto.MOST_PROBES

    @pytest.mark.slow
    @pytest.mark.parametrize("size", [6, 63, 511])
    def test_backward_averages_to_the_gradient_of_a_plane(self, size):
        tilt = torch.linspace(1, 2, size, dtype=torch.float64)
        _, optimizer = solve(lambda x: huber(x * tilt.numpy() ** 2), np.zeros(size), 400)
        (point,) = optimizer.param_groups[0]["params"]
        for _ in range(512):
            optimizer.backward(lambda: tilt @ point)
        assert (point.grad / 512 - tilt).norm() < (0.1 if size < 64 else 0.8) * tilt.norm()

    @SIZES
    def test_an_estimate_left_in_grad_joins_the_next_step(self, size):
        def final(keep):
            x = torch.zeros(size, dtype=torch.float64)
            optimizer = AutoSPSA([x], seed=0)
            optimizer.tell(optimizer.ask()[0] @ tilt, step=False)
            estimate = x.grad.clone()
            x.grad *= keep
            optimizer.tell(optimizer.ask()[0] @ tilt)
            return x, estimate

        tilt = torch.linspace(1, 2, size, dtype=torch.float64)
        (kept, estimate), (dropped, _) = final(1), final(0)
        assert torch.cosine_similarity(kept - dropped, estimate, dim=0) == pytest.approx(-1)

    def test_a_scale_sets_the_first_probes_and_zero_holds_an_entry(self):
        scale = torch.tensor([1e3, 1e-3, 0.0], dtype=torch.float64)
        x, _ = solve(lambda x: huber(x[:2] / [1e3, 1e-3]) + x[2], np.zeros(3), 200, scale=scale)
        assert x == pytest.approx(scale.numpy(), rel=0.01)

    def test_a_group_whose_lr_is_zero_stays(self):
        x, y = torch.zeros(2), torch.zeros(2)
        optimizer = AutoSPSA([{"params": [x]}, {"params": [y]}], seed=0)
        optimizer.param_groups[1]["lr"] = 0.0
        for _ in range(40):
            optimizer.step(lambda: (x - 1).square().sum() + (y - 1).square().sum())
        assert (x - 1).abs().max() < 0.5
        assert not y.any()

    def test_parameters_that_the_user_sets_between_steps_are_probed(self):
        x, optimizer = solve(huber, np.zeros(3), 100)
        before = optimizer.ask()[0]
        x += 5
        torch.testing.assert_close(optimizer.ask()[0][2:], before[2:] + 5)

    @pytest.mark.parametrize("size", [60, 300])
    def test_a_large_model_visits_the_probes_that_it_asks_for(self, size):
        x, visited = torch.randn(size), []
        optimizer = AutoSPSA([x], seed=0)
        for _ in range(6):
            visited.clear()
            (asked,) = optimizer.ask()
            optimizer.step(lambda: visited.append(x.clone()) or (x - 1).square().sum())
            assert torch.equal(torch.stack(visited), asked)

    @pytest.mark.parametrize("size", [60, 300])
    @pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
    def test_a_large_model_resumes_bit_for_bit(self, dtype, size):
        def advance(x, optimizer):
            for _ in range(20):
                optimizer.step(lambda: (x.double() - 1).square().sum())

        x = torch.randn(size).to(dtype)
        optimizer = AutoSPSA([x])
        advance(x, optimizer)
        y = x.clone()
        resumed = AutoSPSA([y])
        resumed.load_state_dict(optimizer.state_dict())
        advance(x, optimizer)
        advance(y, resumed)
        assert torch.equal(x, y)

    @pytest.mark.parametrize(
        ("group", "cause"),
        [
            ({"maximize": True}, "same maximize"),
            ({"perturbation": 0.1}, "finds its own perturbation"),
            ({"rms_weight": 0.1}, "finds its own step size"),
            ({"lr": -1.0}, "lr must be positive"),
            ({"scale": 0.0}, "scale must be positive"),
        ],
    )
    def test_a_wrong_option_of_a_group_is_named(self, group, cause):
        with pytest.raises(ValueError, match=cause):
            AutoSPSA([{"params": [torch.zeros(2)]}, {"params": [torch.zeros(2)], **group}])

    def test_a_loss_for_each_row_counts_as_their_sum(self):
        x, y = torch.ones(2, 2, dtype=torch.float64)
        by_row, summed = AutoSPSA([x], seed=0), AutoSPSA([y], seed=0)
        for _ in range(10):
            by_row.step(x.square)
            summed.step(lambda: y.square().sum())
        assert torch.equal(x, y)
        assert x.norm() < 1
