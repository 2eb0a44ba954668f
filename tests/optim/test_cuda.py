"""Every optimizer on a GPU, against the same run on the CPU. A direction does not depend on the device."""

import copy
import io
import math

import pytest
import torch
from torch import nn

from spsa_torch.optim import Box, Integers, Simplex, cross_check, vmap_losses
from tests.optim.kinds import KINDS, TARGET, recording, run
from tests.optim.test_lightning import BATCHES, Model, fit

GPU = "cuda"
pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

FLOATS = [torch.float64, torch.float32, torch.float16, torch.bfloat16]
LOW_MEMORY = [name for name in KINDS if name != "rms"]
CONSTRAINTS = {
    "free": (lambda: None, [1.5, 1.0, -0.5, 0.125]),
    "box": (lambda: Box(-0.125, 0.625), [0.25] * 4),
    "box of vectors": (lambda: Box([-1, 0, -1, 0.25], [1, 1, math.inf, 0.25]), [0.25] * 4),
    "box of tensors on the GPU": (lambda: Box(torch.zeros(4, device=GPU), 0.625), [0.25] * 4),
    "integers": (lambda: Integers(-3, 5), [5.0, -3.0, 4.0, 2.0]),
    "simplex": (Simplex, [0.25] * 4),
}


def loss(x):
    """On the CPU, so that equal probes have equal losses."""
    return (x.cpu().double() - TARGET).square().sum(-1)


def start(device, dtype=torch.float64):
    return torch.tensor([1.5, 1.0, -0.5, 0.125], dtype=dtype, device=device)


def assert_alike(first, second):
    """The GPU fuses multiplications with additions, so the last bits may differ."""
    torch.testing.assert_close(first.cpu(), second.cpu(), rtol=1e-6, atol=1e-6)


def through_a_file(state, device):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, map_location=device, weights_only=True)


def network():
    layers = nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Linear(4, 1)
    return nn.Sequential(*layers).to(GPU, torch.float64), torch.randn(16, 3, dtype=torch.float64).to(GPU)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_it_takes_the_steps_of_the_cpu(make, name):
    constraint, values = CONSTRAINTS[name]
    points = [torch.tensor(values, dtype=torch.float64, device=device) for device in ("cpu", GPU)]
    for x in points:
        run(make([x], constraint=constraint(), seed=0), lambda x=x: loss(x), 8)
    assert_alike(*points)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_it_descends_in_every_format_and_probes_within_the_constraint(make, name, dtype):
    constraint, values = CONSTRAINTS[name]
    x = torch.tensor(values, dtype=dtype, device=GPU)
    closure, seen = recording(x, loss)
    run(make([x], constraint=constraint(), seed=0), closure, 40)
    assert loss(x) < 0.95 * loss(torch.tensor(values))
    assert {(probe.device, probe.dtype) for probe in seen} == {(x.device, dtype)}
    if constraint() is not None:
        constraint().check(torch.stack([*seen, x]))


@pytest.mark.parametrize("dtype", [*FLOATS, torch.int64])
def test_ask_and_tell_take_the_steps_of_a_closure(make, dtype):
    x, y = ((4 * start(GPU)).to(dtype) for _ in range(2))
    run(make([x], seed=0), lambda: loss(x), 10)
    optimizer = make([y], seed=0)
    for _ in range(10):
        optimizer.tell(loss(optimizer.ask()[0]).to(GPU))
    assert torch.equal(x, y)
    assert not torch.equal(x, (4 * start(GPU)).to(dtype))


def test_parameters_on_two_devices_in_pieces_and_with_a_scale_on_the_cpu(make, small_pieces):
    def final(device):
        x, y = start("cpu"), start(device).repeat(5, 1)
        optimizer = make([x, y], scale=torch.tensor([1.0, 0.5, 0.25, 0.0]), seed=0)
        run(optimizer, lambda: loss(x) + loss(y).mean(), 5)
        return torch.cat([x, y.cpu().flatten()])

    small_pieces()
    assert_alike(final("cpu"), final(GPU))


@pytest.mark.filterwarnings("ignore:a loss is not finite")
def test_a_loss_for_each_row_of_which_one_is_not_finite(make_fixed):
    points = [start(device).repeat(3, 1) for device in ("cpu", GPU)]
    for x in points:
        run(make_fixed([x], seed=0), lambda x=x: (loss(x) * torch.tensor([1, math.nan, 1])).to(x.device), 5)
    assert_alike(*points)
    assert torch.equal(points[1][1], start(GPU))


def test_backward_and_accumulated_tells_fill_grad_on_the_device(make):
    points = [start(device) for device in ("cpu", GPU)]
    for x in points:
        optimizer = make([x], seed=0)
        optimizer.tell(loss(optimizer.ask()[0]), step=False)
        optimizer.tell(loss(optimizer.ask()[0]))
        optimizer.backward(lambda x=x: loss(x))
    assert_alike(*points)
    assert_alike(*(x.grad for x in points))


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", LOW_MEMORY)
def test_low_memory_descends(name, dtype):
    x = start(GPU, dtype)
    run(KINDS[name]([x], low_memory=True, seed=0), lambda: loss(x), 100)
    assert loss(x) < 0.2 * loss(start("cpu"))


@pytest.mark.parametrize("name", ["spsa", "auto"])
def test_low_memory_holds_no_copy(name):
    x = torch.full((2**30,), 0.02, dtype=torch.bfloat16, device=GPU)
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    run(KINDS[name]([x], low_memory=True, seed=0), lambda: x[:4].float().sum(), 2)
    assert torch.cuda.max_memory_allocated() - before < 0.25 * x.nbytes


@pytest.mark.parametrize("name", ["spsa", "hadamard", "auto"])
@pytest.mark.parametrize("low_memory", [False, True])
def test_a_large_model_takes_the_steps_of_the_cpu_though_its_signs_are_made_on_the_gpu(name, low_memory):
    def final(device):
        parts = [
            torch.full(shape, 0.5, dtype=torch.float64, device=device)
            for shape in ((77,), (4099, 4101), (5,))
        ]
        optimizer = KINDS[name](parts, low_memory=low_memory, seed=0)
        run(optimizer, lambda: sum(loss(part.view(-1)[-4:]) for part in parts), 3)
        return torch.cat([part.view(-1) for part in parts])

    assert_alike(final("cpu"), final(GPU))


@pytest.mark.filterwarnings("ignore")
def test_lightning_and_a_plain_loop_agree(make):
    trained = Model(make, dropout=0)
    looped = copy.deepcopy(trained).to(GPU)
    fit(trained, accelerator=GPU)
    optimizer = looped.configure_optimizers()
    for batch in BATCHES:
        optimizer.step(lambda batch=batch: looped.training_step(batch.to(GPU)))
    torch.testing.assert_close(trained.state_dict(), looped.cpu().state_dict(), rtol=0, atol=0)


def test_the_seed_and_the_losses_pass_through_nccl(make, tmp_path):
    alone, joined = start(GPU), start(GPU)
    run(make([alone], seed=2**64 - 1), lambda: loss(alone), 3)
    torch.distributed.init_process_group("nccl", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        run(make([joined], seed=2**64 - 1, distributed=True), lambda: loss(joined), 3)
    finally:
        torch.distributed.destroy_process_group()
    assert torch.equal(alone, joined)


@pytest.mark.parametrize("home", ["cpu", GPU])
def test_probes_share_the_random_numbers_of_the_gpu_wherever_the_parameters_are(make, home):
    x, draws = start(home), []
    torch.rand((), device=GPU)
    optimizer = make([x], seed=0)
    for _ in range(3):
        draws.append(set())
        optimizer.step(lambda: draws[-1].add(torch.rand((), device=GPU).item()) or loss(x))
    assert [len(step) for step in draws] == [1, 1, 1]
    assert len(set.union(*draws)) == 3


def test_vmap_losses_takes_the_steps_of_a_closure(make):
    model, inputs = network()
    model[2].p = 0.0  # on a GPU, batched dropout draws its masks by another kernel
    other = copy.deepcopy(model)
    run(make(model, seed=0), lambda: model(inputs).square().mean(), 3)
    optimizer = make(other, seed=0)
    for _ in range(3):
        optimizer.tell(vmap_losses(optimizer, other, lambda: other(inputs).square().mean(), chunk_size=4))
    torch.testing.assert_close(other.state_dict(), model.state_dict(), rtol=1e-6, atol=1e-6)


def test_autocast_does_not_make_the_probes_equal(make):
    model, inputs = nn.Linear(3, 1).to(GPU), torch.randn(8, 3).to(GPU)

    def closure():
        return model(inputs).float().square().mean()

    with torch.autocast(GPU, torch.bfloat16):
        first = closure().item()
        run(make(model, seed=0), closure, 40)
        assert closure() < 0.5 * first


def test_cross_check_passes():
    model, inputs = network()
    assert cross_check(model, lambda: model(inputs).square().mean()).verdict == "PASS"


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.int64])
@pytest.mark.parametrize("map_location", ["cpu", GPU])
def test_a_state_resumes_bit_for_bit_wherever_it_was_read_to(make, dtype, map_location):
    x = (4 * start(GPU)).to(dtype)
    optimizer = make([x], constraint=Box(-9, 9), seed=0)
    run(optimizer, lambda: loss(x), 12)
    y = x.clone()
    resumed = make([y], constraint=Box(-9, 9), seed=1)
    resumed.load_state_dict(through_a_file(optimizer.state_dict(), map_location))
    run(optimizer, lambda: loss(x), 12)
    run(resumed, lambda: loss(y), 12)
    assert torch.equal(x, y)


@pytest.mark.parametrize(("source", "destination"), [("cpu", GPU), (GPU, "cpu")])
@pytest.mark.parametrize("by_a_file", [True, False])
def test_a_run_goes_on_after_a_move_to_another_device(make, source, destination, by_a_file):
    def build():
        holder = nn.ParameterList([start(source)])
        optimizer = make(holder, seed=0)
        run(optimizer, lambda: loss(holder[0]), 6)
        return holder, optimizer

    (staying, unbroken), (moved, optimizer) = build(), build()
    moved.to(destination)
    if by_a_file:
        state, optimizer = through_a_file(optimizer.state_dict(), source), make(moved, seed=1)
        optimizer.load_state_dict(state)
    run(unbroken, lambda: loss(staying[0]), 4)
    run(optimizer, lambda: loss(moved[0]), 4)
    assert_alike(staying[0], moved[0])
