"""What AutoSPSA adds to the behaviour of every optimizer. Each problem's optimum is known in closed form."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy import optimize

from spsa_torch.optim import AutoSPSA, Box, Integers, Simplex, _auto

# Under a learned metric, and beyond it.
SIZES = pytest.mark.parametrize("size", [6, 300])


def solve(loss, x0, budget=2000, noise=0.0, seed=0, **options):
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
        assert loss(solve(loss, x0, noise=noise * first)[0]) <= gap * first

    def test_noise_without_a_variance_does_not_throw_it(self):
        rng, loss = np.random.default_rng(0), ellipsoid(8)
        assert loss(solve(lambda x: loss(x) + 0.1 * rng.standard_cauchy(), np.zeros(8))[0]) < 0.01

    @pytest.mark.parametrize("inside", [True, False], ids=["drawn by torch", "drawn outside"])
    def test_it_fits_minibatches_as_least_squares_does(self, inside):
        features = torch.randn(500, 6)
        targets = features @ torch.arange(6.0) + torch.randn(500)
        x = torch.zeros(6)
        optimizer = AutoSPSA([x], seed=0)

        def loss(rows):
            return (features[rows] @ x - targets[rows]).square().mean()

        while optimizer.evaluations < 2000:
            batch = torch.randint(500, (16,))
            optimizer.step(lambda batch=batch: loss(torch.randint(500, (16,)) if inside else batch))
        assert (x - torch.linalg.lstsq(features, targets).solution).norm() < 0.2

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
            assert np.abs(solve(lambda x: 0.0, np.ones(4), noise=1.0)[0] - 1).max() < 3
        assert [warning.filename for warning in caught] == [__file__]

    @pytest.mark.parametrize("seed", range(6))
    def test_it_stays_at_a_bottom_where_both_probes_round_to_the_same_loss(self, seed):
        x, errors = torch.zeros(1), []
        optimizer = AutoSPSA([x], seed=seed)
        for _ in range(600):
            optimizer.step(lambda: (x - 1).square().sum())
            errors.append(abs(x.item() - 1))
        assert max(errors[200:]) < 1e-5

    def test_float16_weights_on_a_flat_floor_keep_what_they_have_found(self):
        inputs = torch.randn(100, 2)
        labels = inputs[:, :1] > 0
        inputs[:, :1] += 2.0 * labels - 1
        model = torch.nn.Linear(2, 1).half()
        optimizer = AutoSPSA(model, seed=0)

        def error_rate():
            return ((model(inputs.half()) > 0) != labels).float().mean()

        for _ in range(600):
            optimizer.step(error_rate)
        assert error_rate() == 0

    @pytest.mark.parametrize("constraint", [None, Box(-math.inf, math.inf)], ids=repr)
    def test_a_loss_without_a_floor_stops_at_the_end_of_float16(self, constraint):
        x = torch.full((2,), -6e4, dtype=torch.float16)
        optimizer = AutoSPSA([x], constraint=constraint, seed=0)
        for _ in range(100):
            assert optimizer.step(lambda: x.float().sum()).isfinite()
        assert x.tolist() == pytest.approx([-65504] * 2, rel=0.01)

    def test_after_long_on_a_plateau_it_descends_again(self):
        x, optimizer = solve(lambda x: max(huber(x) - 0.1, 0), np.zeros(3), 300)
        for _ in range(150):
            optimizer.tell(torch.zeros(len(optimizer.ask()[0])))
        assert optimizer.gains["lr"] == 0
        for _ in range(250):
            optimizer.tell((optimizer.ask()[0] - 3).square().sum(1))
        assert x == pytest.approx(3, abs=0.1)

    def test_a_loss_without_a_floor_leaves_everything_finite(self):
        x, _ = solve(lambda x: x.sum(), np.zeros(3))
        assert -math.inf < x.sum() < -1e6

    def test_it_reports_the_noise_and_the_curvature(self):
        gains = solve(ellipsoid(6), np.zeros(6), 600, noise=0.3)[1].gains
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

        assert solve(loss, np.zeros(3), 1000)[0] == pytest.approx(1e-4, rel=0.01)

    @pytest.mark.parametrize(("size", "gap"), [(1, 0.01), (6, 0.01), (300, 20)])
    def test_failures_at_random_do_not_shrink_the_probes(self, size, gap):
        rng, loss = np.random.default_rng(0), ellipsoid(size)
        x, _ = solve(lambda x: math.nan if rng.random() < 0.05 else loss(x), np.zeros(size), noise=0.2)
        assert loss(x) < gap

    @pytest.mark.filterwarnings("ignore:a loss is too large")
    @pytest.mark.parametrize("penalty", [math.inf, 1e10, 1e35, torch.finfo(torch.float32).max])
    def test_a_huge_penalty_does_as_well_as_an_infinite_one(self, penalty):
        x = torch.rand(30) + 0.5
        optimizer = AutoSPSA([x], seed=0)
        while optimizer.evaluations < 3000:
            optimizer.step(lambda: (x - 0.1).square().mean() if (x > 0).all() else penalty)
        assert (x - 0.1).abs().max() < 1e-3

    @pytest.mark.parametrize("probe", range(14))
    def test_whichever_probe_of_a_check_fails_the_parameters_stay(self, probe):
        x, optimizer = solve(huber, np.zeros(6), 20)
        before, losses = x.copy(), [huber(point) for point in optimizer.ask()[0].numpy()]
        losses[probe] = math.nan
        with pytest.warns(RuntimeWarning, match="step is skipped"):
            optimizer.tell(losses)
        assert np.array_equal(x, before)
        assert optimizer.ask()[0].isfinite().all()


class TestConstraints:
    @pytest.mark.parametrize("constraint", [Box(-1, 1), Simplex()], ids=repr)
    def test_a_skewed_bowl_whose_bottom_is_outside_ends_where_scipy_does(self, constraint):
        loss, x0 = ellipsoid(5, condition=30, optimum=np.linspace(-1.5, 1.5, 5)), np.full(5, 0.2)
        simplex = {"bounds": [(0, 1)] * 5, "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}}
        limits = simplex if isinstance(constraint, Simplex) else {"bounds": [(-1, 1)] * 5}
        best = optimize.minimize(loss, x0, **limits).fun
        assert loss(solve(loss, x0, 1200, constraint=constraint)[0]) - best < 2e-3 * (loss(x0) - best)

    def test_near_bounds_do_not_bias_an_optimum_inside(self):
        loss = ellipsoid(4, optimum=np.array([0.1, 0.2, 0.8, 0.9]))
        assert loss(solve(loss, np.full(4, 0.5), noise=0.01, constraint=Box(0, 1))[0]) < 1e-3

    def test_whole_and_real_groups_move_together(self):
        counts, rates = torch.tensor([9, 0]), torch.zeros(2)
        optimizer = AutoSPSA(
            [{"params": [counts], "constraint": Integers(0, 9)}, {"params": [rates]}], seed=0
        )
        for _ in range(120):
            optimizer.step(lambda: (counts - 4).square().sum() + (rates - 0.1 * counts).square().sum())
        assert counts.tolist() == [4, 4]
        assert rates.tolist() == pytest.approx([0.4, 0.4], abs=0.01)


class TestInterface:
    @pytest.mark.parametrize("size", [1, 3, 6, 300])
    def test_probes_come_in_opposite_pairs_around_one_centre(self, size):
        _, optimizer = solve(huber, np.zeros(size), 20)
        (probes,) = optimizer.ask()
        centres = (probes[0::2] + probes[1::2]) / 2
        assert len(probes) <= _auto.MOST_PROBES
        torch.testing.assert_close(centres, centres[0].expand_as(centres))

    @pytest.mark.parametrize("size", [6, 511])
    def test_backward_averages_to_the_gradient_of_a_plane(self, size):
        tilt = torch.linspace(1, 2, size, dtype=torch.float64)
        _, optimizer = solve(lambda x: huber(x * tilt.numpy() ** 2), np.zeros(size), 400)
        (point,) = optimizer.param_groups[0]["params"]
        for _ in range(512):
            optimizer.backward(lambda: tilt @ point)
        assert (point.grad / 512 - tilt).norm() < (0.1 if size == 6 else 0.8) * tilt.norm()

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
        x, _ = solve(lambda x: huber(x[:2] / [1e3, 1e-3]) + x[2], np.zeros(3), 600, scale=scale)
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
        torch.testing.assert_close(optimizer.ask()[0], before + 5)

    def test_keeping_the_signs_of_a_large_model_changes_nothing(self, monkeypatch):
        drawn, _ = solve(huber, np.zeros(300), 60)
        monkeypatch.setattr(_auto, "_KEEP_SIGNS", 0)
        kept, optimizer = solve(huber, np.zeros(300), 60)
        assert np.array_equal(kept, drawn)
        assert torch.equal(copy.deepcopy(optimizer).ask()[0], optimizer.ask()[0])

    def test_a_model_beyond_the_metric_visits_the_probes_that_it_asks_for(self):
        x, visited = torch.randn(300), []
        optimizer = AutoSPSA([x], seed=0)
        for _ in range(6):
            visited.clear()
            (asked,) = optimizer.ask()
            optimizer.step(lambda: visited.append(x.clone()) or (x - 1).square().sum())
            assert torch.equal(torch.stack(visited), asked)
            torch.testing.assert_close(asked[0::2] + asked[1::2], (asked[0] + asked[1]).expand_as(asked[::2]))

    @pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
    def test_a_model_beyond_the_metric_resumes_bit_for_bit(self, dtype):
        def advance(x, optimizer):
            for _ in range(20):
                optimizer.step(lambda: (x.double() - 1).square().sum())

        x = torch.randn(300).to(dtype)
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
