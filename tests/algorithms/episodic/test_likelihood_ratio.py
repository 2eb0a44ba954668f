import copy
import math
import runpy
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributions import Categorical

from spsa_torch import Box, Episodic, InputError, fit
from spsa_torch.algorithms.episodic.rules import EveryStep, Regenerative, TwoTimescaleRule
from spsa_torch.optim._verdict import compare
from spsa_torch.options import episodic
from spsa_torch.scoring.episodic.scorer import EpisodicScorer

OPTIONS = {
    Regenerative: episodic.RegenerativeOptions,
    EveryStep: episodic.EveryStepOptions,
    TwoTimescaleRule: episodic.TwoTimescaleRuleOptions,
}
RULES = pytest.mark.parametrize("rule", list(OPTIONS))


class Table(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(2, 2))

    def forward(self, state):
        return Categorical(logits=self.logits[state], validate_args=False)


class Rooms(Episodic):
    """Two rooms, with two doors each. A door costs something, and leads out or to the other room."""

    costs = torch.tensor([[1.0, 3.0], [4.0, 1.0]])
    exits = torch.tensor([[0.5, 0.9], [0.8, 0.6]])
    least = 0.75 * 1.875 + 0.25 * 1.75  # by the doors 0 and 1

    def make_policy(self):
        return Table()

    def start(self, count, generator):
        return (torch.rand(count, generator=generator) < 0.25).long()

    def forward(self, state, action, generator):
        done = torch.rand(len(state), generator=generator) < self.exits[state, action]
        return 1 - state, self.costs[state, action], done

    def exact_cost(self, policy):
        doors = policy(torch.arange(2)).probs
        moves = (doors * (1 - self.exits)).sum(1).diag().flip(1)
        return torch.tensor([0.75, 0.25]) @ torch.linalg.solve(
            torch.eye(2) - moves, (doors * self.costs).sum(1)
        )


def made(rule, problem=None, budget=None, **options):
    return rule(problem or Rooms(), OPTIONS[rule](**options), 0, budget)


def trained(*arguments, **options):
    algorithm = made(*arguments, **options)
    algorithm.advance(math.inf)
    return algorithm


@pytest.mark.slow
@pytest.mark.parametrize("rule", [Regenerative, EveryStep])
@pytest.mark.parametrize(
    ("options", "verdict"), [({}, "PASS"), ({"baseline": False}, "PASS"), ({"estimator": "modified"}, "FAIL")]
)
def test_autograds_scores_give_the_exact_gradient_unless_modified(rule, options, verdict):
    algorithm = made(rule, batch=1024 if rule is Regenerative else 128, **options)
    scorer = EpisodicScorer(algorithm.problem, 0)
    estimate, (_, gradient) = algorithm.gradient_sampler(scorer.start, 0), scorer.exact(scorer.start)
    assert compare("", estimate, gradient, most_samples=150).verdict == verdict


@pytest.mark.slow
@RULES
def test_a_vector_of_parameters_ends_near_the_best_policy(rule):
    algorithm = trained(rule, budget=30_000)
    scorer = EpisodicScorer(algorithm.problem, 0)
    assert scorer.optimum().cost == pytest.approx(Rooms.least, rel=1e-3)
    assert scorer.cost(algorithm.policy()) < 1.03 * Rooms.least


def test_bounds_by_name_are_kept():
    algorithm = trained(Regenerative, Rooms(bounds={"logits": Box(-1, 1)}), 10_000, averaging=None)
    assert algorithm.policy().table() == pytest.approx([1, -1, -1, 1], abs=0.05)
    assert algorithm.descent.point.abs().max() == 1


@pytest.mark.slow
@RULES
def test_a_run_resumed_at_every_step_ends_the_same(rule):
    unbroken, resumed = trained(rule, budget=200, batch=4), made(rule, budget=200, batch=4)
    while not resumed.finished:
        resumed.step()
        state, resumed = copy.deepcopy(resumed.state_dict()), made(rule, budget=200, batch=4)
        resumed.load_state_dict(state)
    assert resumed.policy().table() == unbroken.policy().table() != [0] * 4


@pytest.mark.slow
def test_the_docking_example_learns_to_dock():
    docking = runpy.run_path(str(Path(__file__).parents[3] / "examples/episodic_docking.py"))["Docking"]()
    untrained, result = (fit(docking, "regenerative", budget=budget) for budget in (64, 50_000))
    assert result.cost_interval[1] < untrained.cost_interval[0] / 2
    assert "raise the budget" in untrained.notes[0]


@RULES
def test_an_episode_that_does_not_end_is_an_error(rule):
    endless = Rooms(max_length=7)
    endless.exits = torch.zeros(2, 2)
    algorithm = made(rule, endless, batch=3)
    with pytest.raises(InputError, match="has not ended after max_length = 7 epochs"):
        algorithm.advance(math.inf)
    assert algorithm.transitions == 6 * 3


class Detached(Table):
    def forward(self, state):
        return Categorical(logits=self.logits.detach()[state])


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"__init__": nn.Module.__init__}, r"must call super\(\).__init__\(\)"),
        ({"make_policy": Episodic.make_policy}, "needs a method make_policy"),
        ({"make_policy": lambda _: nn.Identity()}, "has no parameter that requires a gradient"),
        ({"make_policy": lambda _: nn.Embedding(2, 2)}, "must return a torch.distributions.Distribution"),
        ({"make_policy": lambda _: Detached()}, "does not depend on its parameters"),
        ({"start": lambda *_: torch.zeros(1)}, "a row for each of the 64 episodes"),
        ({"forward": lambda _, s, *rest: (s, s)}, r"must return \(next_state, cost, done\)"),
        ({"forward": lambda _, s, *rest: (s, s, s)}, "must return done as a torch.bool tensor"),
        ({"forward": lambda _, s, *rest: (s, s / 0, s >= 0)}, "costs must be finite"),
    ],
)
def test_a_wrong_method_is_named(methods, message):
    with pytest.raises(InputError, match=message):
        trained(Regenerative, type("Own", (Rooms,), methods)(), 1000)
