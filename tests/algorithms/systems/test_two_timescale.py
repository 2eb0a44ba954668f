import copy
import math
import runpy
from pathlib import Path

import pytest
import torch

from spsa_torch import Box, InputError, System, fit
from spsa_torch._errors import DivergedError
from spsa_torch.algorithms.systems.block_lengths import Planned
from spsa_torch.algorithms.systems.scaling import ParameterScaling
from spsa_torch.algorithms.systems.two_timescale import TwoTimescale
from spsa_torch.options.systems.two_timescale import CyclicOptions, KieferWolfowitzOptions, SpsaOptions

PUBLISHED = {
    "blocks": "two-gains",
    "gain": {"initial": 1, "exponent": 0},
    "perturbation": 0.12,
    "units": "absolute",
    "balance": False,
    "restart": False,
    "averaging": None,
}


class Formula(System):
    """Each period costs a function of the parameters, plus noise."""

    copies = 1

    def __init__(self, cost, bounds=None, noise=0.0, **settings):
        super().__init__(bounds or Box([0, 0], [10, 10]), memory=1, **settings)
        self.cost, self.noise, self.calls = cost, noise, []

    def initial_state(self, copies, generator):
        return torch.zeros(copies)

    def run(self, state, parameters, periods, generator):
        self.calls.append((parameters, periods))
        noise = self.noise * torch.randn(len(state), periods, dtype=torch.float64)
        return state, self.cost(*parameters.tolist()) + noise


def bowl(x, y):
    return (x - 2) ** 2 + 3 * (y - 7) ** 2


def trained(system, kind=SpsaOptions, budget=20_000, **options):
    algorithm = TwoTimescale(system, kind(**{"updates": 200} | options), 0, budget)
    algorithm.advance(math.inf)
    return algorithm


@pytest.mark.parametrize("kind", [SpsaOptions, KieferWolfowitzOptions, CyclicOptions])
def test_the_published_schemes_follow_equations_2_6_to_2_8(kind):
    def cost(point):
        return bowl(*point) / 100

    system = Formula(lambda *point: cost(point))
    extra = {"directions": "random"} if kind is SpsaOptions else {"one_sided": True}
    algorithm = trained(system, kind, None, updates=3, **PUBLISHED, **extra)
    point, axes = system.start.clone(), torch.eye(2, dtype=torch.float64)
    for block, (first, last) in enumerate([(2, 4), (5, 12), (13, 23)]):
        weight = sum(1 / period for period in range(first, last + 1))
        if kind is SpsaOptions:
            signs = (system.calls[2 * block][0] - point).sign()
            point += weight * (cost(point - 0.12 * signs) - cost(point + 0.12 * signs)) / (0.24 * signs)
        else:
            moved = axes[block % 2, None] if kind is CyclicOptions else axes
            point += sum(weight * axis * (cost(point) - cost(point + 0.12 * axis)) / 0.12 for axis in moved)
    assert algorithm.point().tolist() == pytest.approx(point.tolist(), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_units_of_costs_and_parameters_do_not_matter(size):
    plain = trained(Formula(bowl), updates=30).point()
    scaled = Formula(lambda x, y: size * bowl(x * size, y), Box([0, 0], [10 / size, 10]))
    x, y = trained(scaled, updates=30).point().tolist()
    assert [x * size, y] == pytest.approx(plain.tolist(), rel=1e-6)


def test_probes_share_even_the_global_random_numbers():
    before = torch.get_rng_state()
    assert trained(Formula(bowl, noise=1000.0)).point().tolist() == pytest.approx([2, 7], abs=0.05)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("kind", "extra"), [(SpsaOptions, {}), (KieferWolfowitzOptions, {"one_sided": True})]
)
def test_a_parameter_leaves_a_bound_or_rests_on_it_and_no_probe_passes_it(kind, extra):
    system = Formula(lambda x, y: x + (y - 7) ** 2, start=[5, 10])
    x, y = trained(system, kind, **extra).point().tolist()
    assert (x, y) == (0, pytest.approx(7, abs=0.2))
    assert all(((probe >= 0) & (probe <= 10)).all() for probe, _ in system.calls)


def test_the_real_parameters_end_tuned_for_the_whole_number_that_is_handed_over():
    system = Formula(lambda x, n: (x - n) ** 2 + 3 * (n - 3.3) ** 2, integer=[False, True])
    assert trained(system).point().tolist() == pytest.approx([3, 3], abs=0.05)
    assert all(probe[1] == probe[1].round() for probe, _ in system.calls)


def test_balance_shrinks_only_a_parameter_that_goes_back_and_forth_or_is_pinned():
    balance = ParameterScaling(torch.zeros(5, dtype=torch.float64), torch.arange(5) != 3, 20)
    for step in range(200):
        balance.add(torch.tensor([step % 2, step, 0, step % 2, 1], dtype=torch.float64), torch.arange(5) == 4)
    assert balance.factors.tolist() == [0.35, 1, 1, 1, 0.1]


@pytest.mark.slow
@pytest.mark.parametrize("broken", [math.nan, math.inf, 1e200])
def test_a_region_where_the_system_breaks_is_kept_out_of(broken):
    system = Formula(lambda x, y: broken if x > 5.2 else bowl(x, y))
    assert trained(system).point().tolist() == pytest.approx([2, 7], abs=0.1)
    assert any(probe[0] > 5.2 for probe, _ in system.calls)


def test_a_system_that_is_broken_everywhere_diverges():
    with pytest.raises(DivergedError, match="not finite near the parameters"):
        trained(Formula(lambda x, y: math.nan))


def test_a_long_block_is_simulated_in_chunks_within_the_budget():
    system = Formula(bowl)
    assert trained(system, updates=2, budget=10_001).updates == 2
    lengths = [periods for _, periods in system.calls]
    assert (max(lengths), sum(lengths)) == (system.chunk, 10_000)


def test_planned_blocks_grow_and_their_weights_make_a_mean_after_the_warm_up():
    horizon = Planned(10_000, 10, 0.25)
    blocks = [horizon.read(10_000)[0] for _ in range(10)]
    lengths = [len(block) for block in blocks]
    assert (sum(lengths), sorted(lengths)) == (10_000, lengths)
    for block in blocks:
        assert (block.sum(), (block == 0).sum()) == (pytest.approx(1), len(block) // 4)


def test_a_run_resumed_at_every_step_ends_the_same():
    def fresh():
        system = Formula(bowl, noise=1.0, integer=[False, True])
        return TwoTimescale(system, SpsaOptions(updates=15, common_random_numbers=False), 3, 6000)

    unbroken, resumed = fresh(), fresh()
    unbroken.advance(math.inf)
    while not resumed.finished:
        resumed.step()
        state, resumed = copy.deepcopy(resumed.state_dict()), fresh()
        resumed.load_state_dict(state)
    assert torch.equal(resumed.mean_weight.value, unbroken.mean_weight.value)


@pytest.mark.slow
def test_the_warehouse_example_ends_near_its_closed_form_optimum():
    warehouse = runpy.run_path(str(Path(__file__).parents[3] / "examples/reorder_policy.py"))["Warehouse"]()
    result = fit(warehouse, "spsa", options={"updates": 100, "block": 40})
    # Scarf's formula for exponential demands: the stock after ordering is S, or else uniform on (s, S).
    s, margin = result.policy
    cost = s + margin - 10 + (20 - margin**2 / 20 + 100 * math.exp(-s / 10)) / (1 + margin / 10)
    low, high = result.cost_interval
    assert abs(result.cost - cost) < high - low
    assert cost < 1.01 * 32.04


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": (0, 1)}, "bounds must be a Box"),
        ({"bounds": Box(0, math.inf)}, "bounds must be finite"),
        ({"start": [1, 11]}, "start must lie in"),
        ({"start": [1]}, "one entry for each of 2 parameters"),
        ({"start": ["a", "b"]}, "start must be numbers"),
        ({"scale": [1, 0]}, "scale must be positive"),
        ({"names": "xy"}, "names must list 2 names"),
        ({"names": ["x", "x"]}, "names must list 2 names"),
        ({"integer": [0, 2]}, "integer must be a mask"),
        ({"bounds": Box(0, 1.5), "integer": [True]}, "must be whole numbers"),
    ],
)
def test_a_wrong_declaration_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        Formula(bowl, **settings)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"initial_state": System.initial_state}, "needs a method initial_state"),
        ({"initial_state": lambda *_: 0}, "a row for each of 1 copies, got an object of type int"),
        ({"run": System.run}, "needs a method forward"),
        ({"run": System.run, "forward": lambda *_: None}, "forward must return two tensors.*got None"),
        ({"run": lambda _, state, *rest: (state, state)}, r"run must return costs of shape \(1, "),
        ({"run": lambda _, state, *rest: (state[0], state)}, r"run must return a state of shape \(1,\)"),
    ],
)
def test_a_wrong_method_is_named(methods, message):
    with pytest.raises(InputError, match=message):
        trained(type("Own", (Formula,), methods)(bowl))
