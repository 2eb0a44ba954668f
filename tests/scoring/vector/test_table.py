"""The estimated gap of vector problems that have few states, against exact answers."""

import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from spsa_torch import Box, Choices, Integers, VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics
from spsa_torch.scoring.vector.improvement import estimate_gap
from spsa_torch.scoring.vector.listing import Listing
from spsa_torch.scoring.vector.table import ListedSimulator, table_gap
from spsa_torch.scoring.vector.work import Metered, allowed_work
from tests.scoring.vector.test_improvement import Crew, Put, Springs, always

SHORT_RUN = allowed_work(3 * 10**5, 200)


def estimated(problem, rule, seed=0, budget=108_000, work=SHORT_RUN):
    """By default, with what a run of 3·10⁵ transitions allows."""
    return estimate_gap(Dynamics(problem), lambda paths: rule(*paths.arguments), budget, seed, work=work)


def solved_crew(holding_cost):
    """The best number of workers for each length of the queue under a discount of 0.999, by value iteration."""
    jobs, workers = torch.arange(201), torch.arange(13.0).double()[:, None]
    values = torch.zeros(201, dtype=torch.float64)
    for _ in range(10_000):
        up, down = values[(jobs + 1).clamp(max=200)] - values, values[(jobs - 1).relu()] - values
        served = workers / 20
        ahead = values + 0.4 * up + served * down
        values, best = (holding_cost * jobs + workers**2 / 8 + 0.999 * ahead).min(0)
    return best.double()


@pytest.mark.slow
def test_a_queue_that_takes_hundreds_of_steps_to_fill_gets_its_gap_from_a_short_run():
    best = solved_crew(0.15)
    for seed in range(3):
        assert estimated(Crew(0.05, 0.999), lambda state: 0 * state, seed) == pytest.approx(0.072, rel=0.3)
        assert estimated(Crew(0.15, 0.999), lambda state: best[state.long()], seed) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("place", [-2, -6])
def test_an_option_whose_payoffs_are_too_noisy_for_a_trial_gets_its_gap(place):
    def rule(state, period):
        return ((state[:, 0] <= place) | ((state[:, 0] < 0) & (period == 49))).long()

    problem = Put()  # only its horizon bounds the price
    truth = 1 - problem.value(rule) / problem.value()
    assert [estimated(problem, rule, seed) for seed in range(3)] == pytest.approx([truth] * 3, rel=0.2)


class Press(VectorSimulator):
    """It is broken once in 500 steps unless it is oiled, which costs 0.5. The repair takes a step, and costs 1,000."""

    def __init__(self):
        super().__init__(Choices(2))

    def initial_state(self, count, generator):
        return torch.zeros(count, 1)

    def forward(self, state, action, generator):
        breaks = (torch.rand(len(state), generator=generator) < 0.002) & (action == 0)
        return breaks[:, None] * (1 - state), 1 + 0.5 * action + 1000 * state[:, 0]


def test_a_state_that_the_listing_misses_is_added_when_it_turns_up():
    careless = 1 + 1000 * 0.002 / 1.002
    for seed in range(3):
        assert estimated(Press(), always(0), seed) == pytest.approx(careless / 1.5 - 1, rel=0.15)
        assert estimated(Press(), always(1), seed) == pytest.approx(0, abs=1e-6)


class Carousel(Press):
    """A press that turns through 200 places, and may break at each, once in 1,000 steps. The repair costs 2,000."""

    def initial_state(self, count, generator):
        return torch.zeros(count, 2)

    def forward(self, state, action, generator):
        place, broken = state.T
        breaks = (torch.rand(len(state), generator=generator) < 0.001) & (action == 0) & (broken == 0)
        return torch.stack([(place + 1) % 200, breaks / 2], 1), 1 + 0.5 * action + 4000 * broken


@pytest.mark.parametrize("discount", [None, 0.9])
def test_a_detour_through_a_state_that_is_too_rare_to_list_counts_with_its_cost_and_its_time(discount):
    problem, generator = Carousel(), torch.Generator().manual_seed(0)
    problem.discount = discount
    metered = Metered(problem, 10**5)
    listing, first = Listing(metered, torch.arange(2)), torch.zeros(1, 2)
    assert listing.extend(first, generator)
    table = ListedSimulator(listing, first, lambda paths: always(0)(paths.state))
    metered.transitions = 0  # too late to list more
    state = torch.zeros(10**5, dtype=torch.int64)
    after, cost, duration = table(state, state, generator)
    assert cost.mean() == pytest.approx(1 + 0.001 * 2001 * (discount or 1))
    assert duration.mean() == pytest.approx(1.001)
    assert after.bincount().tolist() == [0, 99_900, 100]


class Jamming(Press):
    """A piece earns 1. Once in 1,000 pieces the press jams for 1,000 steps, unless it is oiled, which costs 0.2."""

    def forward(self, state, action, generator):
        jams = (torch.rand(len(state), generator=generator) < 0.001) & (action == 0)
        return state, 0.2 * action - 1, 1 + 1000.0 * jams


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_long_duration_counts(seed):
    assert estimated(Jamming(), always(0), seed) == pytest.approx(1 - 0.5 / 0.8, rel=0.1)
    assert estimated(Jamming(), always(1), seed) == pytest.approx(0, abs=1e-6)


class Ladder(VectorSimulator):
    """It is best to stay at the foot. Its mask is known for the first `rungs` only."""

    def __init__(self, rungs):
        super().__init__(Choices(2))
        self.mask = torch.ones(rungs, 2, dtype=torch.bool)

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.int64)

    def feasible(self, state):
        return self.mask[state[:, 0]]

    def forward(self, state, action, generator):
        return (state + 2 * action[:, None] - 1).clamp(0, 30), 1.0 + action


@pytest.mark.parametrize(("masked", "decided"), [(20, 31), (31, 20)])
def test_a_mask_or_a_policy_that_fails_where_only_other_actions_lead_does_not_lose_the_run(masked, decided):
    actions = torch.zeros(decided, dtype=torch.int64)
    assert estimated(Ladder(masked), lambda state: actions[state[:, 0]]) in (None, pytest.approx(0, abs=1e-3))


@pytest.mark.slow
def test_a_table_waits_for_no_compiler():
    program = """
import numba.core.event
from tests.scoring.vector.test_table import Press, always, estimated
with numba.core.event.install_recorder("numba:compiler_lock") as recorder:
    assert estimated(Press(), always(0)) > 0.5
assert not recorder.buffer
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[3])


class Workshop(VectorSimulator):
    """Two jobs alternate, and each earns 6. Two aids speed the first up, but only together. The second allows none."""

    def __init__(self):
        super().__init__(Choices(2, 2))

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.int64)

    def feasible(self, state):
        return ((torch.arange(2) == 0) | (state == 0))[:, None].expand(-1, 2, -1)

    def forward(self, state, action, generator):
        assert not (action * state).any()
        return 1 - state, action.sum(1) - 6.0, 2.0 - 1.5 * action.prod(1)


def test_parts_that_pay_only_together_and_durations_and_masks_are_all_part_of_the_table():
    found = estimated(Workshop(), lambda state: state.new_zeros(len(state), 2))
    assert found == pytest.approx(1 - (12 / 4) / (10 / 2.5), rel=1e-4)


class Shelf(VectorSimulator):
    """Up to 9 units are in stock after the order, and the demand is 0 to 4. It is best to order up to 4."""

    def __init__(self, actions=None):
        super().__init__(actions or Integers(0, 9), horizon=1000)

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.float64)

    def forward(self, state, action, generator):
        left = (state + action).clamp(max=9) - (5 * torch.rand(state.shape, generator=generator)).floor()
        return left.relu(), (left.relu() + 9 * (-left).relu())[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("level", "gap"), [(4, 0.0), (5, 0.5), (3, 0.5)])
def test_a_long_horizon_takes_no_more_transitions(level, gap):
    found = estimated(Shelf(), lambda state, period: (level - state).relu())
    assert found == pytest.approx(gap, abs=0.01)


class Endless(VectorSimulator):
    """A queue with no limit, and a server that works for a fee. A job arrives with a chance of 0.3."""

    def __init__(self, holding_cost):
        super().__init__(Choices(3))
        self.holding_cost = holding_cost

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.int64)

    def forward(self, state, action, generator):
        luck = torch.rand(len(state), generator=generator)
        after = state[:, 0] + (luck < 0.3).long() - (luck > 1 - 0.1 - 0.25 * action).long()
        return after.relu()[:, None], self.holding_cost * state[:, 0] + action**2

    def cost(self, threshold):
        """Of the rule that works slowly on one job or more, and quickly from the threshold on."""
        jobs = torch.arange(3000).double()
        effort = (jobs > 0).double() + (jobs >= threshold)
        weights = (0.3 / (0.1 + 0.25 * effort)).cumprod(0)
        return float(weights @ (self.holding_cost * jobs + effort**2) / weights.sum())


def cut_off(problem, rule, seed=0, work=SHORT_RUN):
    metered = Metered(problem, 10**5, work)
    return table_gap(
        metered, lambda paths: rule(paths.state[:, 0]), torch.Generator().manual_seed(seed)
    ), metered


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [2, 5, 30])
def test_a_queue_with_no_limit_gets_a_tables_estimate(threshold):
    problem = Endless(0.3)
    truth = problem.cost(threshold) / min(map(problem.cost, range(1, 40))) - 1
    for seed in range(3):
        found, metered = cut_off(problem, lambda jobs: (jobs > 0).long() + (jobs >= threshold), seed)
        assert found.gap == pytest.approx(truth, rel=0.2, abs=0.005)
        assert metered.transitions >= 0


@pytest.mark.slow
def test_no_challenger_gains_by_losing_jobs_where_the_list_is_cut():
    """To idle at the cut would save nearly all of the cost. The true optimum must serve every job, at about 0.8."""
    problem = Endless(1e-4)
    found, _ = cut_off(problem, lambda jobs: (jobs > 0).long())
    truth = problem.cost(math.inf) / 0.8 - 1
    assert truth / 2 < found.gap < 2 * truth


class Alarmed(Endless):
    """An alarm sounds once in 500 steps. It costs 500 unless the server answers it, which the policy does not."""

    def initial_state(self, count, generator):
        return torch.zeros(count, 2, dtype=torch.int64)

    def forward(self, state, action, generator):
        jobs, cost = super().forward(state[:, :1], action, generator)
        alarm = torch.rand(len(state), generator=generator) < 0.002
        return torch.column_stack([jobs, alarm]), cost + 500 * state[:, 1] * (action < 2)


@pytest.mark.slow
def test_a_rare_state_that_a_cut_list_lacks_does_not_pass_for_a_small_gap():
    def rule(state):  # the best one but for the alarms, which add 1 to a cost of about 2
        return (state[:, 0] > 0).long() + (state[:, 0] >= 5)

    found = [estimated(Alarmed(0.3), rule, seed) for seed in range(3)]
    assert all(gap is None or gap > 0.1 for gap in found)


class Climb(VectorSimulator):
    """Each step up costs 0.1, and a height of 40 or more halves the cost. Two coins' tallies swell the states."""

    def __init__(self):
        super().__init__(Choices(2))

    def initial_state(self, count, generator):
        return torch.zeros(count, 3, dtype=torch.int64)

    def forward(self, state, action, generator):
        tallies = (state[:, 1:] + 1) * (torch.rand(len(state), 2, generator=generator) < 0.4)
        height = (state[:, 0] + 2 * action - 1).relu()
        return torch.column_stack([height, tallies]), 2 + 0.1 * action - (height >= 40).double()


@pytest.mark.slow
def test_a_better_policy_beyond_the_cut_is_found():
    table, _ = cut_off(Climb(), torch.zeros_like)
    assert table.is_cut
    assert table.gap < 0.001
    assert estimated(Climb(), always(0)) == pytest.approx(2 / 1.05 - 1, rel=0.3)


@pytest.mark.parametrize("work", [SHORT_RUN, math.inf])
def test_a_policy_that_reaches_the_cut_is_left_to_the_searches(work):
    found, metered = cut_off(Endless(0.3), torch.zeros_like, work=work)
    assert found is None
    assert metered.transitions > 0.6 * 10**5
    assert metered.work >= 0.8 * work


@pytest.mark.parametrize("work", [SHORT_RUN, math.inf])
@pytest.mark.parametrize("problem", [Springs(), Shelf(Box(0, 9)), Shelf(Integers(0, 10**9))])
def test_a_problem_that_is_no_table_leaves_most_of_the_budget_to_the_searches(problem, work):
    metered = Metered(problem, 10**5, work)
    assert table_gap(metered, None, torch.Generator().manual_seed(0)) is None
    assert metered.transitions > 0.85 * 10**5
    assert metered.work >= 0.84 * work
