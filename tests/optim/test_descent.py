"""The optimizers with given gains, against their formulas."""

import copy
import math

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler

from spsa_torch.optim import SPSA, Box, Integers, KieferWolfowitz, OneMeasurementSPSA, PowerLaw, Simplex
from tests.optim.kinds import TARGET, bowl, recording, run, start

SLOPES = torch.tensor([1.0, -2.0, 3.0, 0.5], dtype=torch.float64)


def estimate(optimizer, loss):
    (x,) = optimizer.param_groups[0]["params"]
    x.grad = None
    optimizer.backward(lambda: loss(x))
    return x.grad


def test_a_perturbation_that_rounding_swallows_is_reported(make_fixed):
    x = torch.tensor([0.0, -1e9])
    with pytest.warns(RuntimeWarning, match=r"lost in rounding at a torch.float32 entry of -1e\+09"):
        (probes,) = make_fixed([x]).ask()
    assert (probes[:, 1] == x[1]).all()


@pytest.mark.filterwarnings("error")
def test_an_entry_that_its_bounds_pin_draws_no_warning():
    x = torch.tensor([1e9, 1.0])
    (probes,) = SPSA([x], lr=0.1, perturbation=0.01, constraint=Box([1e9, 0], [1e9, 5])).ask()
    assert (probes != x).all(0).tolist() == [False, True]


@pytest.mark.filterwarnings("error")
def test_a_scale_that_fits_each_entry_draws_no_warning():
    x = torch.tensor([0.0, -1e9, 5.0])
    (probes,) = SPSA([x], lr=0.1, perturbation=0.01, scale=torch.tensor([1, 1e9, 0])).ask()
    assert (probes != x).all(0).tolist() == [True, True, False]


def test_an_spsa_step_is_spalls_formula():
    x = start()
    optimizer = SPSA([x], lr=0.1, perturbation=0.25)
    ((plus, minus),) = optimizer.ask()
    signs = (plus - start()) / 0.25
    assert signs.abs().tolist() == [1] * 4
    assert torch.equal(minus, start() - 0.25 * signs)
    optimizer.tell([3.0, 1.0])
    torch.testing.assert_close(x, start() - 0.1 * (3.0 - 1.0) / (2 * 0.25 * signs))


def test_a_one_measurement_step_is_spalls_formula():
    x = start()
    optimizer = OneMeasurementSPSA([x], lr=0.1, perturbation=0.25)
    ((probe,),) = optimizer.ask()
    optimizer.tell([3.0])
    torch.testing.assert_close(x, start() - 0.1 * 3.0 / (probe - start()))


@pytest.mark.parametrize(
    ("kind", "options", "evaluations"),
    [
        (SPSA, {"directions": "hadamard", "directions_per_step": "cycle"}, 16),
        (OneMeasurementSPSA, {"directions_per_step": "cycle"}, 8),
        (KieferWolfowitz, {}, 8),
        (KieferWolfowitz, {"one_sided": True}, 5),
    ],
)
class TestAWholeCycle:
    @pytest.mark.parametrize("constraint", [None, Box([1.5, 0, -0.51, 0.1], [2, 1, 1, 0.15])], ids=repr)
    def test_gives_a_linear_loss_its_gradient_even_at_bounds(self, kind, options, evaluations, constraint):
        optimizer = kind([start()], 1.0, 0.1, constraint=constraint, **options)
        torch.testing.assert_close(estimate(optimizer, lambda x: 7 + x @ SLOPES), SLOPES)
        assert optimizer.evaluations == evaluations

    def test_gives_the_gradient_along_a_simplex_even_at_a_corner(self, kind, options, evaluations):
        optimizer = kind([torch.eye(4, dtype=torch.float64)[0]], 1.0, 0.1, constraint=Simplex(), **options)
        torch.testing.assert_close(estimate(optimizer, lambda x: 7 + x @ SLOPES), SLOPES - SLOPES.mean())

    def test_gives_the_gradient_in_whole_numbers(self, kind, options, evaluations):
        x = torch.tensor([0.0, 1, 3, 2], dtype=torch.float64)
        optimizer = kind([x], 1.0, 0.01, constraint=Integers(0, [1, 1, 3, 9]), **options)
        torch.testing.assert_close(estimate(optimizer, lambda x: 7 + x @ SLOPES), SLOPES)


def test_random_directions_average_to_autograds_gradient():
    x = start()
    (exact,) = torch.autograd.grad(x.sin().prod(), x)
    optimizer = SPSA([x], 1.0, 1e-3, directions_per_step=4000, seed=0)
    optimizer.tell(optimizer.ask()[0].sin().prod(1), step=False)
    assert (x.grad - exact).abs().max() < 4 * exact.norm() / math.sqrt(4000)


def test_cyclic_kiefer_wolfowitz_moves_one_coordinate_a_step_in_turn():
    x = torch.zeros(4, dtype=torch.float64)
    optimizer = KieferWolfowitz([x], 0.25, 0.1, cyclic=True)
    for done in range(1, 5):
        optimizer.step(lambda: x @ SLOPES)
        torch.testing.assert_close(x, -SLOPES * (torch.arange(4) < done))


def test_estimates_add_up_in_grad_and_the_next_step_applies_their_sum_even_after_a_resume():
    x = start()
    optimizer = KieferWolfowitz([x], PowerLaw(0.1), 0.1)
    for _ in range(2):
        optimizer.tell(optimizer.ask()[0] @ SLOPES, step=False)
    torch.testing.assert_close(x.grad, 2 * SLOPES)
    assert torch.equal(x, start())
    y = start()
    resumed = KieferWolfowitz([y], PowerLaw(0.1), 0.1)
    resumed.load_state_dict(optimizer.state_dict())
    resumed.step(lambda: y @ SLOPES)
    torch.testing.assert_close(y, start() - 0.3 * SLOPES)
    assert y.grad is None


def test_grad_is_the_gradient_of_the_loss_itself_also_when_maximizing():
    optimizer = KieferWolfowitz([start()], 1.0, 0.1, maximize=True)
    torch.testing.assert_close(estimate(optimizer, lambda x: x @ SLOPES), SLOPES)


def test_a_skipped_backward_leaves_no_gradient_for_adam():
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert estimate(SPSA([start()], 1.0, 0.1), lambda x: math.nan) is None


def test_a_difference_that_would_overflow_is_skipped():
    x, losses = start(torch.float32), iter([1e300, 0.0])
    with pytest.warns(RuntimeWarning, match="too large"):
        SPSA([x], 0.1, 0.1).step(lambda: next(losses))
    assert torch.equal(x, start(torch.float32))


def test_each_group_has_its_own_gains_constraint_and_sense():
    x, y = torch.zeros(4, dtype=torch.float64), torch.zeros(4, dtype=torch.float64)
    other = {"params": [y], "lr": 0.5, "perturbation": 0.3, "constraint": Box(-1, 1), "maximize": True}
    optimizer = KieferWolfowitz([{"params": [x]}, other], 0.1, 0.2)
    assert [float(probes.max()) for probes in optimizer.ask()] == [0.2, 0.3]
    optimizer.step(lambda: (x + y) @ SLOPES)
    torch.testing.assert_close(x, -0.1 * SLOPES)
    torch.testing.assert_close(y, (0.5 * SLOPES).clamp(-1, 1))


@pytest.mark.parametrize("units", [8.0, torch.tensor([1e-3, 1, 10, 1e4], dtype=torch.float64)])
def test_a_scale_is_a_change_of_units(make_fixed, units):
    x, y = start(), start().detach() * units
    run(make_fixed([x], seed=0), lambda: bowl(x), 10)
    run(make_fixed([y], seed=0, scale=units), lambda: bowl(y / units), 10)
    torch.testing.assert_close(y / units, x.detach())


def test_a_scale_of_zero_holds_its_coordinate(make_fixed):
    x = start()
    run(make_fixed([x], seed=0, scale=[1, 0, 1, 1]), lambda: bowl(x), 10)
    assert (x == start()).tolist() == [False, True, False, False]
    assert x.isfinite().all()


def test_rms_weight_steps_like_rmsprop_once_it_has_warmed_up():
    x = start()
    optimizer = KieferWolfowitz([x], 0.05, 0.1, rms_weight=0.5)
    optimizer.step(lambda: bowl(x))
    first = 2 * (start() - TARGET).detach()
    torch.testing.assert_close(x, start() - 0.05 * first.sign())
    y = x.detach().clone().requires_grad_()
    rmsprop = torch.optim.RMSprop([y], 0.05, alpha=0.5, eps=0)
    rmsprop.state[y] = {"step": torch.tensor(1.0), "square_avg": first.square()}
    for _ in range(5):
        optimizer.step(lambda: bowl(x))
        (y.grad,) = torch.autograd.grad(bowl(y), y)
        rmsprop.step()
    torch.testing.assert_close(x, y)


def test_a_huge_loss_does_not_spoil_the_running_rms():
    x = start(torch.float32)
    run(SPSA([x], 1e-12, 0.1, rms_weight=0.1), lambda: 1e25 * bowl(x), 3)
    assert x.isfinite().all()


class TestGains:
    def test_schedules_are_functions_of_the_steps_taken(self):
        x = torch.zeros(1, dtype=torch.float64)
        closure, seen = recording(x, torch.sum)
        run(SPSA([x], PowerLaw(1.0), lambda step: 0.5**step), closure, 3)
        assert float(x) == pytest.approx(-(1 + 1 / 2 + 1 / 3))
        assert torch.stack(seen).view(3, 2).diff().abs().flatten().tolist() == pytest.approx([2, 1, 0.5])

    @pytest.mark.filterwarnings("error")
    @pytest.mark.parametrize("asking", [False, True])
    @pytest.mark.parametrize(
        "scheduler",
        [
            lambda optimizer: lr_scheduler.StepLR(optimizer, 2, 0.5),
            lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 4),
            lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: step / 5),
            lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.3, 9, cycle_momentum=False),
        ],
    )
    def test_torch_schedulers_act_as_on_sgd(self, scheduler, asking):
        x, y = start(), start()
        ours, sgd = KieferWolfowitz([x], 0.1, 0.1), torch.optim.SGD([y], 0.1)
        schedulers = [scheduler(ours), scheduler(sgd)]
        for _ in range(6):
            if asking:
                ours.tell(bowl(ours.ask()[0]))
            else:
                ours.step(lambda: bowl(x))
            (y.grad,) = torch.autograd.grad(bowl(y), y)
            sgd.step()
            for each in schedulers:
                each.step()
        torch.testing.assert_close(x, y)

    def test_a_torch_scheduler_multiplies_a_schedule(self):
        optimizer = SPSA([start()], PowerLaw(1.0), 0.1)
        scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5)
        for _ in range(3):
            optimizer.step(lambda: 0.0)
            scheduler.step()
        assert optimizer.gains["lr"] == pytest.approx(0.5**3 / 4)

    @pytest.mark.parametrize("number", [torch.tensor, np.float32])
    def test_gains_of_other_number_types_become_floats(self, number):
        gains = SPSA([start()], number(0.5), number(0.25), seed=np.int64(1)).state_dict()["param_groups"][0]
        assert [(gains[name], type(gains[name])) for name in ("lr", "perturbation")] == [
            (0.5, float),
            (0.25, float),
        ]

    @pytest.mark.parametrize("name", ["lr", "perturbation"])
    @pytest.mark.parametrize("gain", [-0.1, math.nan, math.inf, lambda step: -1.0])
    def test_one_that_is_negative_or_not_finite_is_refused(self, make_fixed, name, gain):
        with pytest.raises(ValueError, match=f"{name} must be positive"):
            make_fixed([start()], **{name: gain})
        optimizer = make_fixed([start()])
        with pytest.raises(ValueError, match=f"{name} must be positive"):
            optimizer.add_param_group({"params": [start()], name: gain})
        assert len(optimizer.param_groups) == 1

    @pytest.mark.parametrize("name", ["lr", "perturbation"])
    def test_a_schedule_that_turns_negative_is_refused_before_it_moves_anything(self, make_fixed, name):
        x = start()
        optimizer = make_fixed([x], **{name: lambda step: 0.1 - step})
        optimizer.step(lambda: bowl(x))
        before = x.detach().clone()
        with pytest.raises(ValueError, match=f"{name} must be positive .* at step 1"):
            optimizer.step(lambda: bowl(x))
        assert torch.equal(x, before)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"directions": "hadamart"}, ValueError, "did you mean 'hadamard'"),
        ({"directions_per_step": 0}, ValueError, "directions_per_step .* got 0"),
        ({"rms_weight": 2}, ValueError, r"rms_weight must lie in \(0, 1\]"),
        ({"scale": torch.ones(3)}, ValueError, r"scale of shape \(3,\)"),
        ({"scale": "a"}, TypeError, "scale must be a number or a tensor, got 'a'"),
        ({"scale": [1, 1, -1, 1]}, ValueError, "scale must be .* got -1"),
        ({"perturbation": torch.ones(4)}, TypeError, "perturbation must be a number"),
        ({"lr": "0.1"}, TypeError, "lr must be a number"),
        ({"constraint": (0, 1)}, TypeError, "constraint must be a Box"),
        ({"constraint": Box([0, 0], 9)}, ValueError, r"does not fit a parameter of shape \(4,\)"),
        ({"seed": 1.5}, TypeError, "seed must be an integer"),
        ({"module": "model"}, TypeError, "module must be"),
        ({"params": [torch.ones(2, dtype=torch.complex64)]}, TypeError, "complex64"),
        ({"low_memory": True, "constraint": Box(-9, 9)}, ValueError, "low_memory takes no constraint"),
        ({"low_memory": True, "rms_weight": 0.1}, ValueError, "low_memory takes neither rms_weight"),
    ],
)
def test_a_bad_argument_is_named(options, error, cause):
    with pytest.raises(error, match=cause):
        SPSA(**{"params": [start()], "lr": 0.1, "perturbation": 0.1} | options)


def test_what_cannot_work_says_why():
    with pytest.raises(ValueError, match="frozen or empty"):
        SPSA([torch.empty(0)], 0.1, 0.1).ask()
    with pytest.raises(TypeError, match=r"int64 parameter has no \.grad"):
        SPSA([torch.arange(3)], 0.1, 0.1).backward(lambda: 0.0)
    with pytest.raises(ValueError, match="cannot load a state saved by SPSA"):
        KieferWolfowitz([start()], 0.1, 0.1).load_state_dict(SPSA([start()], 0.1, 0.1).state_dict())
    with pytest.raises(RuntimeError, match="init_process_group"):
        SPSA([start()], 0.1, 0.1, distributed=True).ask()


def test_adding_a_group_withdraws_a_pending_ask():
    optimizer = SPSA([start()], 0.1, 0.1)
    optimizer.ask()
    optimizer.add_param_group({"params": [start()]})
    with pytest.raises(RuntimeError, match=r"ask\(\)"):
        optimizer.tell([1.0, 2.0])


class TestLossesPerRow:
    CENTRES = torch.arange(12, dtype=torch.float64).view(3, 4) / 10

    def losses(self, x):
        return (x - self.CENTRES).square().sum(-1)

    def test_each_row_gets_the_gradient_of_its_own_loss_from_a_short_cycle(self):
        x, y = torch.zeros(3, 4, dtype=torch.float64), torch.zeros(3, dtype=torch.float64)
        optimizer = SPSA([x, y], 1.0, 0.1, directions="hadamard-per-row", directions_per_step="cycle")
        at_x, at_y = optimizer.ask()
        assert len(at_x) == 2 * 8
        optimizer.tell(self.losses(at_x) + at_y * SLOPES[:3], step=False)
        torch.testing.assert_close(x.grad, -2 * self.CENTRES)
        torch.testing.assert_close(y.grad, SLOPES[:3])

    @pytest.mark.parametrize("cut", [False, True])
    def test_a_row_is_untouched_by_the_losses_of_the_others(self, make_fixed, small_pieces, cut):
        def final(factors):
            x = torch.ones(3, 4, dtype=torch.float64)
            run(make_fixed([x], seed=0), lambda: self.losses(x) * torch.tensor(factors), 12)
            return x

        expected = final([1.0, 1.0, 1.0])
        if cut:
            small_pieces()
        x = final([0.0, 1.0, -0.5])
        torch.testing.assert_close(x[1], expected[1])
        assert x[0].tolist() == [1] * 4

    def test_a_loss_that_is_not_finite_skips_only_its_row(self, make_fixed):
        x = torch.full((3, 4), 2.0, dtype=torch.float64)
        optimizer = make_fixed([x], seed=0, constraint=Box(-3, 3))
        run(optimizer, lambda: self.losses(x), 2)
        (y, copied), before = copy.deepcopy((x, optimizer)), x.clone()
        run(copied, lambda: self.losses(y), 25)
        with pytest.warns(RuntimeWarning, match="its row is skipped"):
            run(optimizer, lambda: self.losses(x) * torch.tensor([1, math.nan, 1]), 25)
        assert torch.equal(x[1], before[1])
        assert torch.equal(x[::2], y[::2])

    def test_every_parameter_must_have_that_many_rows(self):
        optimizer = SPSA([torch.zeros(3, 4), torch.zeros(2)], 0.1, 0.1)
        optimizer.ask()
        with pytest.raises(ValueError, match=r"loss of shape \(3,\) and a parameter of shape \(2,\)"):
            optimizer.tell(torch.ones(2, 3))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
class TestHalfPrecision:
    @pytest.mark.parametrize("low_memory", [False, True])
    def test_steps_far_below_the_spacing_add_up(self, dtype, low_memory):
        x = torch.full((2000, 1), 0.1, dtype=dtype)
        optimizer, before = SPSA([x], 1e-5, 2**-7, low_memory=low_memory, seed=0), x.double()
        run(optimizer, lambda: x[:, 0].double(), 100)
        assert float((before - x).mean()) == pytest.approx(100 * 1e-5, rel=0.05)

    def test_probes_far_below_the_spacing_are_right_on_average(self, dtype):
        x = torch.full((100_000,), 8.0, dtype=dtype)
        ((plus, minus),) = SPSA([x], 1.0, 1e-3, seed=0).ask()
        assert float((plus.double() - minus).abs().mean()) == pytest.approx(2e-3, rel=0.05)


class TestLowMemory:
    def test_it_takes_the_same_steps_up_to_rounding(self, make_fixed, small_pieces):
        def final(low_memory):
            x = torch.ones(3, 4, dtype=torch.float64)
            optimizer = make_fixed([x], seed=0, rms_weight=None, low_memory=low_memory)
            run(optimizer, lambda: bowl(x).sum(), 6)
            with pytest.raises(ZeroDivisionError):
                optimizer.step(lambda: 1 / 0)
            return x

        small_pieces()
        torch.testing.assert_close(final(True), final(False), rtol=0, atol=1e-12)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("dtype", "drift"), [(torch.float32, 1e-7), (torch.float16, 2e-4), (torch.bfloat16, 1e-3)]
    )
    def test_its_drift_over_a_thousand_steps_is_as_documented(self, dtype, drift):
        x = (0.02 * torch.randn(2000)).to(dtype)
        before = x.double()
        run(SPSA([x], 1e-3, 1e-3, low_memory=True), lambda: 0.0, 1000)
        assert (x - before).norm() / before.norm() < drift


def test_the_two_probes_of_a_whole_number_always_differ():
    x = torch.tensor([0, 1, 2, 3] * 5)
    optimizer = SPSA([x], 0.05, 1e-3, constraint=Box(0, 3), seed=0)
    for _ in range(50):
        ((plus, minus),) = optimizer.ask()
        assert (plus - minus).abs().tolist() == [1] * 20
        optimizer.tell(torch.randn(2))


def test_a_whole_number_that_the_user_sets_is_the_next_centre():
    x = torch.tensor([0, 0])
    optimizer = SPSA([x], 0.1, 1.0)
    optimizer.step(lambda: x[0].double())
    x.fill_(50)
    assert optimizer.ask()[0].sum(0).tolist() == [100, 100]


@pytest.mark.parametrize("kind", [SPSA, OneMeasurementSPSA])
@pytest.mark.parametrize("resumed", [False, True])
def test_a_step_is_still_a_whole_cycle_after_a_group_is_added(kind, resumed):
    x, y = torch.zeros(2, dtype=torch.float64), torch.zeros(2, dtype=torch.float64)
    settings = {"lr": 1.0, "perturbation": 0.1, "directions": "hadamard", "directions_per_step": "cycle"}
    optimizer = kind([x], **settings, seed=0)
    optimizer.step(lambda: 0.0)
    optimizer.add_param_group({"params": [y]})
    if resumed:
        state, optimizer = optimizer.state_dict(), kind([{"params": [x]}, {"params": [y]}], **settings)
        optimizer.load_state_dict(state)
    optimizer.step(lambda: 100 + SLOPES @ torch.cat([x, y]))
    torch.testing.assert_close(torch.cat([x, y]), -SLOPES)
