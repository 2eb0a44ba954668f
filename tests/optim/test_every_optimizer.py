"""What every optimizer owes its user."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from spsa_torch.optim import Box, Integers, NonFiniteLossError, Simplex
from tests.optim.kinds import TARGET, bowl, recording, run, start

HALVES = [torch.float16, torch.bfloat16]


def ask_and_tell(optimizer, steps):
    for _ in range(steps):
        (probes,) = optimizer.ask()
        optimizer.tell(bowl(probes))


def saved_and_loaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


class TestDescent:
    @pytest.mark.slow
    @pytest.mark.parametrize("dtype", [torch.float64, torch.float32, *HALVES])
    def test_it_finds_the_bottom_of_a_bowl(self, make, dtype):
        x = start(dtype)
        run(make([x], seed=0), lambda: bowl(x), 150)
        assert x.dtype == dtype
        assert (x.double() - TARGET).abs().max() < 0.08

    def test_maximize_climbs_the_negated_loss_by_the_same_path(self, make):
        x, y = start(), start()
        run(make([x], seed=0), lambda: bowl(x), 30)
        run(make([y], seed=0, maximize=True), lambda: -bowl(y), 30)
        torch.testing.assert_close(x, y)

    def test_a_step_returns_the_mean_loss_of_its_probes(self, make):
        x = start()
        closure, seen = recording(x)
        torch.testing.assert_close(make([x]).step(closure), bowl(torch.stack(seen)).mean())

    def test_a_parameter_moves_alike_whatever_its_strides(self, make):
        plain, strided = start().detach().view(2, 2), start().detach().view(2, 2).t().contiguous().t()
        for x in (plain, strided):
            run(make([x], seed=0), lambda x=x: bowl(x.flatten()), 20)
        assert not strided.is_contiguous()
        assert torch.equal(plain, strided)

    @pytest.mark.slow
    def test_scalar_parameters_of_mixed_formats_move_together(self, make):
        parts = [torch.tensor(2.0, dtype=dtype) for dtype in (torch.float64, torch.float32, *HALVES)]
        run(make(parts, seed=0), lambda: bowl(torch.stack([part.double() for part in parts])), 150)
        assert (torch.tensor([float(part) for part in parts]) - TARGET).abs().max() < 0.08

    @pytest.mark.slow
    @pytest.mark.parametrize("constraint", [None, Box(-torch.ones(9), 2.0), Simplex()], ids=repr)
    def test_cutting_a_parameter_into_pieces_changes_nothing(self, make, small_pieces, constraint):
        def final():
            x = torch.linspace(0, 1, 36, dtype=torch.float64).view(2, 2, 9).softmax(-1)
            optimizer = make([x], constraint=constraint, seed=0)
            run(optimizer, lambda: (x - 0.3).square().cumsum(-1).mean(), 3)
            return x, optimizer.ask()

        whole = final()
        small_pieces()
        torch.testing.assert_close(final(), whole)

    @pytest.mark.slow
    def test_a_group_added_later_moves_too(self, make):
        x, y = start(), start()
        optimizer = make([x], seed=0)
        run(optimizer, lambda: bowl(x), 5)
        optimizer.add_param_group({"params": [y], "constraint": Box(-0.5, 1.5)})
        run(optimizer, lambda: bowl(x) + bowl(y), 150)
        assert bowl(y) < 0.05 * bowl(start())

    @pytest.mark.slow
    def test_it_follows_a_model_that_changes_format(self, make):
        model = nn.Linear(4, 1, bias=False)
        optimizer = make(model.parameters(), seed=0)
        run(optimizer, lambda: bowl(model.weight[0]), 2)
        model.double()
        run(optimizer, lambda: bowl(model.weight[0]), 150)
        assert bowl(model.weight[0]) < 0.02

    def test_steps_inside_and_outside_inference_mode_mix(self, make):
        x, y = start(), start()
        optimizer = make([x], seed=0)
        with torch.inference_mode():
            run(optimizer, lambda: bowl(x), 12)
        run(optimizer, lambda: bowl(x), 3)
        run(make([y], seed=0), lambda: bowl(y), 15)
        assert torch.equal(x, y)

    @pytest.mark.slow
    def test_backward_lets_adam_descend(self, make):
        x = start()
        estimator, adam = make([x], seed=0), torch.optim.Adam([x], lr=0.05)
        for _ in range(200):
            adam.zero_grad()
            before = x.detach().clone()
            estimator.backward(lambda: bowl(x))
            assert torch.equal(x, before)
            adam.step()
        assert (x - TARGET).abs().max() < 0.1

    def test_a_gradient_left_by_autograd_is_neither_used_nor_lost(self, make):
        x, y = start(), start()
        x.grad = torch.full_like(x, 1e3)
        for each in (x, y):
            run(make([each], seed=0), lambda each=each: bowl(each), 10)
        assert torch.equal(x, y)
        assert (x.grad == 1e3).all()


class TestAskAndTell:
    @pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
    @pytest.mark.parametrize("constraint", [None, Box(-0.5, 1.5)], ids=repr)
    def test_they_take_the_very_steps_of_a_closure(self, make, dtype, constraint):
        x, y = start(dtype), start(dtype)
        run(make([x], seed=0, constraint=constraint), lambda: bowl(x), 25)
        ask_and_tell(make([y], seed=0, constraint=constraint), 25)
        assert torch.equal(x, y)

    def test_asking_twice_gives_the_same_probes_and_moves_nothing(self, make):
        x = start()
        optimizer = make([x])
        (first,) = optimizer.ask()
        expected = first.clone()
        first.zero_()
        assert torch.equal(optimizer.ask()[0], expected)
        assert torch.equal(x, start())
        assert not first.requires_grad

    @pytest.mark.parametrize(
        "convert", [torch.Tensor.tolist, torch.Tensor.numpy, list], ids=lambda f: f.__name__
    )
    def test_losses_may_be_lists_or_arrays(self, make, convert):
        x, y = start(), start()
        ask_and_tell(make([x], seed=0), 10)
        optimizer = make([y], seed=0)
        for _ in range(10):
            optimizer.tell(convert(bowl(optimizer.ask()[0])))
        assert torch.equal(x, y)


class TestHalfPrecision:
    @pytest.mark.parametrize("dtype", [torch.float32, *HALVES])
    def test_a_flat_loss_leaves_the_weights_bit_for_bit(self, make, dtype):
        x = torch.randn(6).to(dtype)
        before = x.clone()
        run(make([x]), lambda: 0.0, 30)
        assert torch.equal(x, before)

    @pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
    @pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
    def test_a_closure_that_raises_costs_the_run_nothing(self, make, dtype, error):
        x, y = start(dtype), start(dtype)
        optimizer, calls = make([x], seed=0), []

        def second_call_fails():
            calls.append(None)
            if len(calls) == 2:
                raise error
            return bowl(x)

        run(optimizer, lambda: bowl(x), 10)
        before = x.detach().clone()
        with pytest.raises(error):
            optimizer.step(second_call_fails)
        assert torch.equal(x, before)
        run(optimizer, lambda: bowl(x), 5)
        run(make([y], seed=0), lambda: bowl(y), 15)
        assert torch.equal(x, y)

    def test_autocast_does_not_make_the_probes_equal(self, make):
        model, inputs, losses = nn.Linear(3, 1), torch.randn(8, 3), []

        def closure():
            losses.append(model(inputs).float().square().mean().item())
            return losses[-1]

        optimizer = make(model.parameters(), seed=0)
        with torch.autocast("cpu", torch.bfloat16):
            first = closure()
            run(optimizer, closure, 40)
            last = closure()
        assert len(set(losses)) > 10
        assert last < 0.5 * first

    def test_a_grad_scaler_is_refused_by_name(self, make):
        x = start(torch.float32)
        scaler = torch.amp.GradScaler("cpu")
        scaler.scale(bowl(x))
        with pytest.raises(RuntimeError, match="cannot be used with a GradScaler"):
            scaler.step(make([x]), lambda: bowl(x))


class TestSameConditions:
    def test_probes_share_their_dropout_masks_and_steps_do_not(self, make):
        x, masks = start(), []

        def closure():
            masks[-1].add(tuple(nn.functional.dropout(torch.ones(64)).tolist()))
            return bowl(x)

        optimizer = make([x])
        for _ in range(12):
            masks.append(set())
            optimizer.step(closure)
        assert [len(step) for step in masks] == [1] * 12
        assert len(set.union(*masks)) == 12

    @pytest.mark.parametrize("as_params", [False, True])
    def test_batch_norm_advances_once_a_step(self, make, as_params):
        model, inputs = nn.BatchNorm1d(2), torch.randn(16, 2) + 3
        reference = copy.deepcopy(model)
        optimizer = make(model) if as_params else make(model.parameters(), module=model)
        for _ in range(3):
            optimizer.step(lambda: model(inputs).square().mean())
            reference(inputs)
        torch.testing.assert_close(dict(model.named_buffers()), dict(reference.named_buffers()))

    def test_a_skipped_step_leaves_batch_norm_finite(self, make):
        model = nn.BatchNorm1d(2)
        with pytest.warns(RuntimeWarning, match="not finite"):
            make(model).step(lambda: model(torch.full((4, 2), math.nan)).sum())
        assert model.running_mean.tolist() == [0, 0]


class TestConstraints:
    @pytest.mark.slow
    @pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
    def test_no_probe_leaves_a_box_and_the_optimum_on_its_face_is_found(self, make, dtype):
        x = torch.full((4,), 0.25, dtype=dtype)
        closure, seen = recording(x)
        run(make([x], constraint=Box(0.1, 0.6), seed=0), closure, 200)
        points = torch.stack([*seen, x]).double()
        assert points.min() >= 0.1
        assert points.max() <= 0.6
        assert (x.double() - TARGET.clamp(0.1, 0.6)).abs().max() < 0.15

    @pytest.mark.slow
    def test_it_leaves_a_bound_on_which_it_starts(self, make):
        x = torch.tensor([2.0, -2.0, 2.0, -2.0], dtype=torch.float64)
        run(make([x], constraint=Box(-2, 2), seed=0), lambda: bowl(x), 200)
        assert (x - TARGET).abs().max() < 0.2

    @pytest.mark.slow
    def test_a_coordinate_with_equal_bounds_stays(self, make):
        x = start()
        run(make([x], constraint=Box([1.5, -2, -2, -2], [1.5, 2, 2, 2]), seed=0), lambda: bowl(x), 150)
        assert x[0] == 1.5
        assert (x - TARGET)[1:].abs().max() < 0.08

    @pytest.mark.slow
    def test_every_probe_of_a_simplex_is_a_distribution(self, make):
        x, best = torch.tensor([1.0, 0, 0, 0], dtype=torch.float64), torch.tensor([0.1, 0.2, 0.3, 0.4])
        closure, seen = recording(x, lambda x: (x - best).square().sum())
        run(make([x], constraint=Simplex(), seed=0), closure, 200)
        points = torch.stack([*seen, x])
        assert points.min() >= 0
        assert (points.sum(1) - 1).abs().max() < 1e-12
        assert (x - best).abs().max() < 0.05

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("dtype", "constraint"),
        [(torch.float32, Integers(0, 5)), (torch.int64, Box(0, 5)), (torch.int32, None)],
    )
    def test_whole_numbers_are_probed_at_whole_numbers_and_reach_their_optimum(self, make, dtype, constraint):
        x, best = torch.tensor([5, 0, 4], dtype=dtype), torch.tensor([3, 2, 4])
        closure, seen = recording(x, lambda x: (x.double() - best).square().sum())
        run(make([x], constraint=constraint, seed=0), closure, 200)
        points = torch.stack(seen).double()
        assert torch.equal(points, points.round())
        assert constraint is None or (points.min() >= 0 and points.max() <= 5)
        assert x.tolist() == best.tolist()


class TestKindsOfLossesAndParameters:
    @pytest.mark.parametrize(
        "convert",
        [float, lambda loss: np.float64(loss.item()), lambda loss: loss.view(1), lambda loss: loss.numpy()],
        ids=["float", "numpy scalar", "one entry", "array"],
    )
    def test_a_loss_need_not_be_a_scalar_tensor(self, make, convert):
        x, y = start(), start()
        run(make([x], seed=0), lambda: bowl(x), 10)
        run(make([y], seed=0), lambda: convert(bowl(y)), 10)
        assert torch.equal(x, y)

    def test_micro_batches_summed_into_one_tensor_equal_the_whole_batch(self, make):
        x, y, data = start(), start(), torch.randn(12, 4, dtype=torch.float64)
        total = torch.zeros((), dtype=torch.float64)

        def summed():
            total.zero_()
            for batch in data.split(4):
                total.add_((y - batch).square().sum() / 12)
            return total

        run(make([x], seed=0), lambda: (x - data).square().sum() / 12, 10)
        run(make([y], seed=0), summed, 10)
        torch.testing.assert_close(x, y)

    @pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
    def test_frozen_tied_and_empty_parameters_change_nothing(self, make):
        x, y, frozen = start(), start(), nn.Parameter(torch.ones(3), requires_grad=False)
        alias, empty = nn.Parameter(y.data), nn.Parameter(torch.empty(0, 2))
        optimizer = make([frozen, y, empty, y, alias], seed=0)
        run(optimizer, lambda: bowl(y) * frozen.prod(), 10)
        run(make([x], seed=0), lambda: bowl(x), 10)
        assert torch.equal(x, y)
        at_frozen, at_y, at_empty, again, at_alias = optimizer.ask()
        assert torch.equal(at_frozen, torch.ones(len(at_y), 3))
        assert at_empty.shape == (len(at_y), 0, 2)
        assert torch.equal(at_y, again)
        assert torch.equal(at_y, at_alias)

    def test_a_parameter_rests_while_it_is_frozen(self, make):
        x, y = start(), start().requires_grad_(False)
        optimizer = make([x, y], seed=0)
        run(optimizer, lambda: bowl(x) + bowl(y), 10)
        assert torch.equal(y, start())
        before = x.requires_grad_(False).clone()
        y.requires_grad_(True)
        run(optimizer, lambda: bowl(x) + bowl(y), 100)
        assert torch.equal(x, before)
        assert bowl(y) < 0.05 * bowl(start())


class TestLossesThatAreNotFinite:
    @pytest.mark.slow
    @pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
    def test_one_skips_its_step_with_one_warning(self, make, bad):
        x = start()
        optimizer = make([x], seed=0)
        run(optimizer, lambda: bowl(x), 20)
        before = x.detach().clone()
        with pytest.warns(RuntimeWarning, match="not finite") as caught:
            optimizer.step(lambda: bad)
        assert len(caught) == 1
        assert torch.equal(x, before)
        run(optimizer, lambda: bowl(x), 130)
        assert (x - TARGET).abs().max() < 0.08

    @pytest.mark.filterwarnings("ignore:a loss is not finite")
    def test_twenty_in_a_row_raise_and_scattered_ones_do_not(self, make):
        x = start()
        optimizer = make([x], seed=0)
        for _ in range(2):
            run(optimizer, lambda: math.nan, 19)
            optimizer.step(lambda: bowl(x))
        before = x.detach().clone()
        with pytest.raises(NonFiniteLossError, match="20 steps in a row"):
            run(optimizer, lambda: math.nan, 20)
        assert torch.equal(x, before)


class TestState:
    @pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.int64])
    @pytest.mark.parametrize("pause", [0, 2, 21])
    def test_a_saved_state_resumes_bit_for_bit_with_its_pending_ask(self, make, dtype, pause):
        x = (4 * start().detach()).to(dtype)
        optimizer = make([x], seed=3, constraint=Box(-9, 9))
        ask_and_tell(optimizer, pause)
        (probes,) = optimizer.ask()
        y, state = x.clone(), saved_and_loaded(optimizer.state_dict())
        resumed = make([y], seed=4, constraint=Box(-9, 9))
        resumed.load_state_dict(state)
        for each in (optimizer, resumed):
            each.tell(bowl(probes))
            ask_and_tell(each, 20)
        assert torch.equal(x, y)
        assert resumed.evaluations == optimizer.evaluations

    def test_a_loaded_state_shares_nothing_with_its_source(self, make):
        x = start()
        optimizer = make([x], seed=0)
        ask_and_tell(optimizer, 15)
        y = x.detach().clone()
        loaded = make([y])
        loaded.load_state_dict(optimizer.state_dict())
        for each in (optimizer, loaded):
            ask_and_tell(each, 10)
        assert torch.equal(x, y)

    @pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
    def test_a_copy_goes_on_like_its_original(self, make, clone):
        x = start()
        optimizer = make([x], constraint=Box(-2, 2))
        torch.optim.lr_scheduler.StepLR(optimizer, 1)  # which patches `step`
        ask_and_tell(optimizer, 15)
        y, copied = clone((x, optimizer))
        run(optimizer, lambda: bowl(x), 10)
        run(copied, lambda: bowl(y), 10)
        assert torch.equal(x, y)

    def test_without_a_seed_it_follows_torch_and_with_one_it_leaves_torch_alone(self, make):
        def final(torch_seed, seed=None):
            x = start()
            torch.manual_seed(torch_seed)
            run(make([x], seed=seed), lambda: bowl(x), 10)
            return x

        assert torch.equal(final(1), final(1))
        assert torch.equal(final(1, seed=5), final(2, seed=5))
        assert torch.equal(torch.get_rng_state(), torch.manual_seed(2).get_state())

    def test_one_run_does_not_leak_into_the_next(self, make):
        def final(units):
            x = start()
            run(make([x], seed=0), lambda: units * bowl(x), 15)
            return x

        first = final(1.0)
        final(1e-6)
        assert torch.equal(final(1.0), first)

    def test_a_state_for_other_parameters_is_refused_and_changes_nothing(self, make):
        x = start()
        optimizer = make([x], seed=0)
        (probes,) = optimizer.ask()
        with pytest.raises(ValueError, match=r"shapes \[\[5\]\]"):
            optimizer.load_state_dict(make([torch.zeros(5)]).state_dict())
        with pytest.raises(ValueError, match="state of format 1"):
            optimizer.load_state_dict(torch.optim.SGD([x]).state_dict())
        assert torch.equal(optimizer.ask()[0], probes)


class TestReadings:
    def test_it_counts_evaluations_and_steps_and_keeps_the_last_loss(self, make):
        x = start()
        closure, seen = recording(x)
        optimizer = make([x])
        assert math.isnan(optimizer.last_loss)
        run(optimizer, closure, 20)
        loss = optimizer.step(closure)
        assert (optimizer.evaluations, optimizer.steps) == (len(seen), 21)
        assert optimizer.last_loss == pytest.approx(float(loss))
        assert optimizer.gains["perturbation"] > 0

    def test_the_unperturbed_loss_costs_one_evaluation_and_leaves_the_run_alone(self, make):
        def final(looking):
            x = start()
            optimizer = make([x], seed=0)
            torch.manual_seed(0)
            for _ in range(10):
                optimizer.step(lambda: bowl(x + 0.1 * torch.randn(4)))
                if looking:
                    assert optimizer.evaluate(lambda: bowl(x + 0 * torch.randn(4))) == bowl(x)
            return x, optimizer.evaluations - 10 * looking

        torch.testing.assert_close(final(True), final(False), rtol=0, atol=0)


class TestMistakes:
    @pytest.mark.parametrize(
        ("mistake", "error", "cause"),
        [
            (lambda optimizer: optimizer.step(), TypeError, "closure"),
            (lambda optimizer: optimizer.step(torch.ones(())), TypeError, "closure .* got Tensor"),
            (lambda optimizer: optimizer.backward(None), TypeError, "closure"),
            (lambda optimizer: optimizer.step(lambda: None), TypeError, "must return the loss.* NoneType"),
            (lambda optimizer: optimizer.step(lambda: "1.0"), TypeError, "must return the loss.* str"),
            (lambda optimizer: optimizer.step(lambda: torch.tensor(1j)), TypeError, "complex"),
            (lambda optimizer: optimizer.step(lambda: torch.ones(3)), ValueError, r"shape \(3,\)"),
            (lambda optimizer: optimizer.step(lambda: torch.ones(4, 2)), ValueError, r"shape \(4, 2\)"),
            (lambda optimizer: optimizer.tell([1.0, 2.0]), RuntimeError, r"ask\(\)"),
            (
                lambda optimizer: (optimizer.ask(), optimizer.tell(torch.ones(99))),
                ValueError,
                r"shape .*\(99,\)",
            ),
            (lambda optimizer: (optimizer.ask(), optimizer.tell(1.0)), ValueError, "shape"),
        ],
    )
    def test_each_names_its_cause_and_loses_nothing(self, make, mistake, error, cause):
        x, y = start(), start()
        optimizer = make([x], seed=0)
        with pytest.raises(error, match=cause):
            mistake(optimizer)
        assert torch.equal(x, start())
        ask_and_tell(optimizer, 3)
        ask_and_tell(make([y], seed=0), 3)
        assert torch.equal(x, y)

    def test_a_closure_that_calls_backward_is_told_not_to(self, make):
        x = start()
        with pytest.raises(RuntimeError, match="calls no backward"):
            make([x]).step(lambda: bowl(x).backward())

    @pytest.mark.parametrize("constraint", [Box(0, 1), Simplex(), Integers()], ids=repr)
    def test_a_start_outside_the_constraint_is_refused(self, make, constraint):
        x = start()
        with pytest.raises(ValueError, match="start lies outside the constraint"):
            make([x], constraint=constraint)
        assert torch.equal(x, start())
