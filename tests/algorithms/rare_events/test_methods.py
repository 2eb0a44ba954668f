import copy
import math

import numpy as np
import pytest
import torch

from spsa_torch import config
from spsa_torch.algorithms.rare_events import kernels
from spsa_torch.algorithms.rare_events.critics import Critics
from spsa_torch.algorithms.rare_events.importance_sampling import ImportanceSampler
from spsa_torch.algorithms.rare_events.twist import Twist, TwistLearner, learn_twist
from spsa_torch.algorithms.tabular.actors.randomised import Corner
from spsa_torch.exact.rare_events import event_probability
from spsa_torch.interfaces.randomness import uniforms
from spsa_torch.optim import OneMeasurementSPSA
from spsa_torch.optim._directions import Hadamard
from spsa_torch.training.run import Run
from tests.rare_events import Small, by_eigenvectors, random_policy, routing

METHODS = ["twisted-actor-critic", "three-timescale"]


def run_on(problem, method=METHODS[0], budget=10**6, **options):
    return Run(config.validate({"algorithm": {"name": method} | options, "budget": budget}), problem)


def trained(*arguments, **options):
    run = run_on(*arguments, **options)
    run.algorithm.advance(math.inf)
    return run


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def test_a_fixed_policys_twist_is_learned():
    problem = Small()
    policy = random_policy(problem)
    twist, _ = learn_twist(problem, policy, 10**6, seeded())
    zeta, root, _, values = by_eigenvectors(problem, policy)
    assert (twist.zeta, twist.rate) == pytest.approx((zeta, zeta * problem.level - math.log(root)), rel=0.01)
    assert twist.log_values.softmax(0).numpy() == pytest.approx(values / values.sum(), rel=0.01)


def test_a_walk_takes_each_edge_as_often_as_the_twist_says():
    problem = Small()
    policy, learner = random_policy(problem), TwistLearner(problem, None)
    learner.zeta, root, _, values = by_eigenvectors(problem, policy)
    counts = np.bincount(learner.walk(policy, 400_000, seeded()))
    values = torch.from_numpy(values)
    law = (policy * (learner.zeta * problem.event).exp())[..., None] * problem.law * values
    law /= root * values[:, None, None]
    visits = np.bincount(problem.source, counts)[problem.source]
    assert counts / visits == pytest.approx(
        law[problem.source, problem.action, problem.target].numpy(), abs=0.01
    )
    assert learner.action_law().numpy() == pytest.approx(law.sum(2).numpy())


def test_the_critics_are_temporal_differences_in_both_directions():
    problem = Small()
    policy, critics = random_policy(problem), Critics(problem, 0.05)
    path = TwistLearner(problem, None).walk(policy, 300, seeded())
    critics.observe(0, path, policy, policy, None, True)

    relative, averages, visits = torch.zeros(2, 4, 2).double(), torch.zeros(2, 2).double(), [0] * 4
    for step, edge in enumerate(path.tolist(), 1):
        i, a, j = problem.source[edge], problem.action[edge], problem.target[edge]
        visits[i] += 1
        values = torch.stack([problem.costs[i, a, j], problem.event[i, a]])
        for side, (here, there, count) in enumerate([(i, j, visits[i]), (j, i, visits[j] + 1)]):
            error = values - averages[side] + relative[side, there] - relative[side, here]
            relative[side, here] += max(0.05, 1 / count) * error
            averages[side] += max(0.005, 1 / step) * error
    torch.testing.assert_close(critics.relative, relative)


def test_the_published_kernel_is_equations_5_to_7_and_the_optimizers_step():
    problem, length = Small(), 5
    algorithm = run_on(problem, METHODS[1], block=length, perturbation=0.05, actor_gain=0.002).algorithm
    generator, corner = torch.Generator().set_state(algorithm.generator.get_state()), Corner(problem.feasible)
    weight = corner.start()
    optimizer = OneMeasurementSPSA([weight], 1.0, 0.05, constraint=corner, directions=Hadamard(per_row=True))
    values, costs, visits, zeta, i = torch.ones(4).double(), torch.zeros(4).double(), [0] * 4, 0.0, 0
    while algorithm.updates < 60:
        first, blocks = algorithm.updates, algorithm.step_cost // length
        algorithm.step()
        for n, draws in enumerate(uniforms((blocks, length), generator), first):
            plain = optimizer.ask()[0][0][..., None] * problem.law
            twisted = plain * (zeta * problem.event).exp()[..., None] * values
            twisted /= twisted.sum((1, 2), keepdim=True)
            for draw in draws:
                a, j = divmod(int((twisted[i].flatten().cumsum(0) <= draw).sum()), 4)
                visits[i] += 1
                ratio, event = plain[i, a, j] / twisted[i, a, j], float(problem.event[i, a])
                gain = math.log(visits[i]) / visits[i] or 1.0
                values[i] += gain * (math.exp(zeta * event) * values[j] / values[0] * ratio - values[i])
                zeta = max(0.0, zeta + (problem.level - event) / (n + 100))
                costs[i] += gain * (problem.costs[i, a, j] * ratio - costs[i])
                i = j
            gain = 0.002 / (visits[i] * math.log(visits[i])) if visits[i] > 1 else 0.002
            optimizer.tell((gain * costs * (torch.arange(4) == i))[None])
    assert algorithm.zeta == pytest.approx(zeta)
    torch.testing.assert_close(algorithm.value_table, values)
    torch.testing.assert_close(algorithm.probabilities(), corner.law(weight))


@pytest.mark.parametrize("seed", range(5))
def test_the_kernels_projection_is_the_optimizers(seed):
    feasible = torch.tensor([[False, True, True, False, True, True]])
    corner, signs = Corner(feasible), torch.randn(6, generator=seeded(seed)).double()
    policy = corner.law(corner.start()).numpy()
    kernels._shift(policy, feasible.numpy(), 0, 0.7, signs.numpy(), policy)
    assert policy == pytest.approx(corner.law(corner.project(corner.start() + 0.7 * signs)).numpy())


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0.1, 1.5])
def test_each_estimator_agrees_with_autograd_on_its_target(method, level):
    (check,) = run_on(Small(level), method).gradient_check.thorough()
    assert check.verdict == "PASS"
    assert check.relative_error < 0.05


@pytest.mark.slow
def test_the_cross_check_fails_an_estimator_that_holds_zeta_still(monkeypatch):
    observe, problem = Critics.observe, Small()
    problem.cost += 5 * problem.event[problem.source, problem.action]  # a constant, given the event
    assert run_on(problem).gradient_check.thorough()[0].verdict == "PASS"
    monkeypatch.setattr(Critics, "observe", lambda *arguments: observe(*arguments[:-1], False))
    assert run_on(problem).gradient_check.thorough()[0].verdict == "FAIL"


@pytest.mark.slow
@pytest.mark.parametrize("units", [{}, {"scale": 1e-3, "shift": 50.0}])
def test_the_default_finds_the_optimum_in_any_units(units):
    run = trained(Small(**units), budget=10**7)
    score, policy = run.score(), run.algorithm.probabilities()
    assert score.cost < 1.002 * run.optimum.cost
    assert score.metrics["zeta"] == pytest.approx(score.metrics["exact_zeta"], rel=0.01)
    assert policy[1, 0] == 0
    assert policy[run.problem.feasible].min() >= 0.2 / 3 - 1e-12


@pytest.mark.slow
def test_the_published_method_beats_the_uniform_policy_but_not_the_optimum():
    score = trained(routing(), METHODS[1], budget=3 * 10**6).score()
    assert 5.1 < score.cost < 5.68
    assert score.metrics["zeta"] == pytest.approx(score.metrics["exact_zeta"], rel=0.03)


def test_a_finer_tolerance_stops_later():
    coarse, fine = (trained(Small(), METHODS[1], tolerance=tolerance).algorithm for tolerance in (1e-1, 1e-3))
    assert coarse.converged
    assert fine.converged
    assert 100 < coarse.transitions < fine.transitions / 3


@pytest.mark.parametrize("method", METHODS)
def test_the_state_dict_holds_all_of_a_run(method):
    whole, resumed = (run_on(Small(), method, budget=2 * 10**6).algorithm for _ in range(2))
    whole.advance(1.9e6)
    resumed.load_state_dict(copy.deepcopy(whole.state_dict()))
    for algorithm in (whole, resumed):
        algorithm.advance(math.inf)
    assert whole.probabilities().equal(resumed.probabilities())
    assert whole.values().equal(resumed.values())


def test_a_running_check_agrees_with_autograd_and_leaves_the_run_alone():
    checked, unchecked = run_on(Small()), trained(Small())
    checked.algorithm.advance(5e4)  # near the optimum, two blocks are too few to tell the gradient
    assert checked.gradient_check.running().cosine > 0.95
    checked.algorithm.advance(math.inf)
    assert checked.algorithm.probabilities().equal(unchecked.algorithm.probabilities())


@pytest.mark.parametrize("zeta", [0.0, 0.5, 2.0])
def test_importance_sampling_is_unbiased_under_a_wrong_twist(zeta):
    problem = Small()
    policy, twist = random_policy(problem), Twist(zeta, 0.0, torch.tensor([0.0, 0.5, -0.5, 0.2]).double())
    sample = ImportanceSampler(problem, policy, twist, seeded()).estimate(0.01, math.inf)
    assert sample.probability == pytest.approx(event_probability(problem, policy), rel=0.02)


@pytest.mark.slow
def test_the_intervals_cover_at_about_their_stated_rate():
    problem = routing()
    policy = problem.uniform_policy()
    twist, exact = learn_twist(problem, policy, 10**6, seeded())[0], event_probability(problem, policy)
    samples = [
        ImportanceSampler(problem, policy, twist, seeded(k)).estimate(0.05, math.inf) for k in range(200)
    ]
    assert 181 <= sum(sample.interval[0] <= exact <= sample.interval[1] for sample in samples) <= 198
    assert max(sample.precision for sample in samples) <= 0.05
