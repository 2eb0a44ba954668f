"""The searches for the gap, where no single change of action pays, and where costs come late."""

import math
import statistics

import pytest
import scipy.linalg
import torch

from spsa_torch import Box, Choices, Integers, VectorSimulator, evaluate, samplers
from spsa_torch.algorithms.savings import LARGE_ESTIMATE, Costs
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.vector_dynamics import Dynamics
from spsa_torch.scoring.vector.challengers import Challenger, improvement_step
from spsa_torch.scoring.vector.improvement import (
    _after,
    _far_saving,
    _step_saving,
    estimate_gap,
    searched_gap,
)
from spsa_torch.scoring.vector.trial import Saving
from spsa_torch.scoring.vector.visits import Subject
from spsa_torch.scoring.vector.work import Metered, allowed_work


def searched(dynamics, actor, budget, seed, settled=None, work=math.inf):
    """As `estimate_gap`, but a problem that is small enough to be solved exactly is not taken for a table."""
    subject = Subject(Metered(dynamics.problem, budget, work), actor, settled)
    return searched_gap(subject, stream(seed, "improvement"))


def estimated(problem, rule, seed=0, budget=2 * 10**5, work=math.inf, estimate=searched):
    dynamics, generator, settled = Dynamics(problem), torch.Generator().manual_seed(0), None

    def actor(paths):
        return rule(paths.state)

    if dynamics.average:
        *_, last = dynamics.rollout(dynamics.start(64, generator), actor, 600, generator)
        settled = last.paths
    return estimate(dynamics, actor, budget, seed, settled, work)


class Polling(VectorSimulator):
    """The state is two queues of up to 20 jobs, and the one at which the server stands. Moving costs 8 and a step."""

    def __init__(self):
        super().__init__(Choices(2))

    def initial_state(self, count, generator):
        return torch.zeros(count, 3, dtype=torch.int64)

    def forward(self, state, action, generator):
        luck, stays = torch.rand(len(state), 3, generator=generator), state[:, 2] == action
        served = (torch.arange(2) == action[:, None]) & (stays & (luck[:, 2] < 0.5))[:, None]
        queues = ((state[:, :2] - served.long()).relu() + (luck[:, :2] < 0.12)).clamp(max=20)
        return torch.column_stack([queues, action]), 5.0 * queues[:, 0] + queues[:, 1] + 8 * ~stays


def exhaustive(state):
    here, there = (state.gather(1, place[:, None])[:, 0] for place in (state[:, 2], 1 - state[:, 2]))
    return torch.where((here == 0) & (there > 0), 1 - state[:, 2], state[:, 2])


def always(choice):
    return lambda state: torch.full((len(state),), choice)


@pytest.mark.slow
def test_a_server_that_has_given_up_a_full_queue_is_far_from_the_best():
    problem = Polling()
    known = evaluate(problem, always(0), budget=1e5).cost / evaluate(problem, exhaustive, budget=1e5).cost - 1
    assert known / 3 < estimated(problem, always(0)) < 3 * known


class Walk(VectorSimulator):
    """Resting earns 0.01. The one large reward lies 60 steps away."""

    def __init__(self, discount):
        super().__init__(Choices(2), discount=discount)

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.int64)

    def forward(self, state, action, generator):
        after = torch.where(action[:, None] == 1, state + 1, 0).clamp(max=60)
        return after, -0.01 * (action == 0) - 1.0 * (after[:, 0] == 60)


@pytest.mark.parametrize(("discount", "gap"), [(None, 0.99), (0.99, 1 - 0.01 / 0.99**59)])
def test_a_reward_at_the_end_of_a_long_walk_is_found(discount, gap):
    assert estimated(Walk(discount), always(0), budget=10**5) == pytest.approx(gap, rel=0.1)


class Wear(VectorSimulator):
    """A step costs a hundredth of the machine's age, and a new machine 200. The best age to replace it at is 200."""

    def __init__(self, discount=None):
        super().__init__(Choices(2), discount=discount)

    def initial_state(self, count, generator):
        return torch.randint(200, (count, 1), generator=generator)

    def forward(self, state, action, generator):
        return (state + 1) * (1 - action[:, None]), state[:, 0] / 100 + 200.0 * action


def at_age(age):
    return lambda state: (state[:, 0] >= age).long()


@pytest.mark.slow
def test_putting_off_a_cost_beyond_the_end_of_the_paths_is_no_saving():
    assert estimated(Wear(), at_age(200)) < 0.015


class Crew(VectorSimulator):
    """A queue with room for 200 jobs, in heavy traffic. Each of up to 12 workers raises the chance of a service."""

    def __init__(self, holding_cost, discount=None):
        super().__init__(Integers(0, 12), discount=discount)
        self.holding_cost = holding_cost

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.float64)

    def forward(self, state, action, generator):
        luck = torch.rand(state.shape, generator=generator)
        after = (state + (luck < 0.4).double() - (luck > 1 - action / 20).double()).clamp(0, 200)
        return after, (self.holding_cost * state + action**2 / 8)[:, 0]


# The exact gaps are by value iteration. Under the lower holding cost it pays to let the queue fill, slowly.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "rule", "gap"),
    [
        (Crew(0.05, 0.999), lambda state: 0 * state, 0.072),
        (Crew(0.05, 0.999), lambda state: 10.0 * (state > 0), 0.377),
        (Crew(0.1), lambda state: 0 * state, 1.16),
    ],
)
def test_a_saving_that_takes_a_thousand_steps_to_show_is_found(problem, rule, gap):
    assert gap / 3 < estimated(problem, rule, budget=6 * 10**5) < 3 * gap


@pytest.mark.slow
def test_paths_that_are_too_short_to_settle_give_no_small_estimate():
    for seed in range(3):  # the exact gap is 7.2%
        gap = estimated(Crew(0.05, 0.999), lambda state: 0 * state, seed, budget=10**5)
        assert gap is None or gap > LARGE_ESTIMATE


class Routing(VectorSimulator):
    """Send each job to one of three unlike servers. A job that finds 15 waiting is lost, at a high cost."""

    def __init__(self):
        super().__init__(Choices(3))

    def initial_state(self, count, generator):
        return torch.zeros(count, 3, dtype=torch.int64)

    def forward(self, state, action, generator):
        event = torch.bucketize(torch.rand(len(state), generator=generator), torch.tensor([0.32, 0.48, 0.54]))
        after = state + ((event == 3)[:, None] & (action[:, None] == torch.arange(3)))
        lost = (after > 15).any(1)
        return (after - (event[:, None] == torch.arange(3)).long()).clamp(0, 15), state.sum(1) + 500.0 * lost


@pytest.mark.slow
def test_a_rare_loss_does_not_spoil_the_values():
    def rule(state):  # its exact gap is 1.5%
        return ((state + 0.5) / torch.tensor([0.32, 0.16, 0.06]) ** 0.7).argmin(1)

    found = [estimated(Routing(), rule, seed) for seed in range(12)]
    assert 0.01 < statistics.median(found) < 0.0225
    assert max(found) < 0.045


class Lake(VectorSimulator):
    """A shallow lake starts murky. It clears only if next to no phosphorus is let in for some tens of years."""

    def __init__(self):
        super().__init__(Box(0.005, 0.6), discount=0.99)

    def initial_state(self, count, generator):
        return torch.full((count, 1), 1.5, dtype=torch.float64)

    def forward(self, state, action, generator):
        noise = (0.05 * torch.randn(state.shape, generator=generator)).exp()
        return (0.48 * state + state**2 / (1 + state**2) + action) * noise, (state**2 - action.log())[:, 0]


@pytest.mark.slow
def test_a_basin_that_takes_tens_of_steps_to_reach_is_mostly_found():
    def cost(rule):
        generator = torch.Generator().manual_seed(0)
        state, total = Lake().initial_state(1000, generator), 0.0
        for year in range(800):
            state, paid = Lake()(state, rule(state), generator)
            total += 0.99**year * float(paid.mean())
        return total

    def murky(state):
        return 0 * state + 0.1

    gap = cost(murky) / cost(lambda state: (0.2 - 0.35 * state).clamp(0.005, 0.08)) - 1
    assert gap > 0.1
    found = [estimated(Lake(), murky, seed, budget=10**5) for seed in range(12)]
    assert sum(each == pytest.approx(gap, rel=0.5) for each in found) >= 10


class Newsvendors(VectorSimulator):
    """Six of them. The state holds the forecasts of their demands, whose errors have a standard deviation of 3."""

    def __init__(self):
        super().__init__(Box([0.0] * 6, [50.0] * 6))

    def initial_state(self, count, generator):
        return 20 + 5 * torch.randn(count, 6, generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        left = action - state - 3 * torch.randn(state.shape, generator=generator)
        return self.initial_state(len(state), generator), (left.relu() + 4 * (-left).relu()).sum(1)


@pytest.mark.slow
def test_the_noise_of_a_fit_with_many_features_is_not_taken_for_a_gap():
    def best(state):
        return (state + 3 * statistics.NormalDist().inv_cdf(0.8)).clamp(0, 50)

    assert estimated(Newsvendors(), best, budget=6 * 10**5) < LARGE_ESTIMATE


class Put(VectorSimulator):
    """An American put of 50 periods. The state is the price's place on a lattice, and whether the option is spent."""

    chances = torch.tensor([0.235, 0.5, 0.265], dtype=torch.float64)

    def __init__(self):
        super().__init__(Choices(2), discount=0.998, horizon=50)

    def initial_state(self, count, generator):
        return torch.zeros(count, 2, dtype=torch.int64)

    def terminal(self, state):
        return state[:, 1] > 0

    def payoff(self, place):
        return (100 - 100 * torch.exp(0.05 * place.double())).relu()

    def forward(self, state, action, generator):
        jump = samplers.categorical(self.chances, len(state), generator=generator) - 1
        return torch.stack([state[:, 0] + jump, action], 1), -self.payoff(state[:, 0]) * action

    def value(self, rule=None):
        """By backward induction: of the rule, or else of the best one."""
        place, values = torch.arange(-50, 51), torch.zeros(101, dtype=torch.float64)
        for period in reversed(range(50)):
            held = 0.998 * self.chances @ torch.stack([values.roll(1), values, values.roll(-1)])
            taken = self.payoff(place) > held if rule is None else rule(place[:, None], period) == 1
            values = self.payoff(place).where(taken, held)
        return float(values[50])


@pytest.mark.slow
def test_an_option_that_is_exercised_too_early_is_far_from_the_best():
    def early(state, period):
        return ((state[:, 0] <= -2) | ((state[:, 0] < 0) & (period == 49))).long()

    problem = Put()
    truth = 1 - problem.value(early) / problem.value()
    gaps = [
        searched(Dynamics(problem), lambda paths: early(*paths.arguments), 280_000, seed) for seed in range(4)
    ]
    assert min(gaps) > LARGE_ESTIMATE
    assert statistics.median(gaps) == pytest.approx(truth, rel=0.5)


class Docking(VectorSimulator):
    """Come to rest at 0 in 20 steps, from far away. The state is the place, the speed and the period."""

    drift, push = torch.tensor([[1.0, 1], [0, 1]]).double(), torch.tensor([0.5, 1]).double()

    def __init__(self):
        super().__init__(Box(-100, 100), horizon=20)
        values, gains = 30 * torch.eye(2).double(), []
        for _ in range(20):  # Riccati's recursion
            gains.insert(0, -self.push @ values @ self.drift / (1 + self.push @ values @ self.push))
            values = self.drift.T @ values @ (self.drift + self.push.outer(gains[0]))
        self.gains = torch.stack(gains)

    def initial_state(self, count, generator):
        state = torch.zeros(count, 3, dtype=torch.float64)
        state[:, 0] = 200 + 40 * torch.randn(count, generator=generator)
        return state

    def forward(self, state, action, generator):
        after = state[:, :2] @ self.drift.T + action * self.push
        after += 0.2 * torch.randn(after.shape, generator=generator)
        fine = 30 * after.square().sum(1) * (state[:, 2] == 19)
        return torch.cat([after, state[:, 2:] + 1], 1), action[:, 0] ** 2 + fine

    def actor(self, strength, bias):
        return lambda paths: strength * (paths.state[:, :2] * self.gains[paths.period]).sum(1, True) + bias

    def cost(self, actor):
        dynamics, generator = Dynamics(self), torch.Generator().manual_seed(0)
        steps = dynamics.rollout(dynamics.start(4000, generator), actor, 20, generator)
        return float(sum(step.cost.mean() for step in steps))


@pytest.mark.slow
@pytest.mark.parametrize(("strength", "bias"), [(0.85, 0.0), (1.0, 0.5)])
def test_a_fine_at_the_horizon_does_not_hide_the_gap(strength, bias):
    problem = Docking()
    actor = problem.actor(strength, bias)
    truth = problem.cost(actor) / problem.cost(problem.actor(1.0, 0.0)) - 1
    assert truth > 0.1
    for seed in range(3):
        assert truth / 2 < estimate_gap(Dynamics(problem), actor, 2 * 10**5, seed) < 1.2 * truth


@pytest.mark.slow
def test_a_fine_at_the_horizon_does_not_hide_that_a_policy_is_optimal():
    problem = Docking()
    assert all(
        estimate_gap(Dynamics(problem), problem.actor(1.0, 0.0), 10**5, seed) < 0.003 for seed in range(3)
    )


class Springs(VectorSimulator):
    """Twenty entries that turn into each other, and a force on the first."""

    def __init__(self):
        super().__init__(Box(-9, 9))
        turn = torch.linalg.qr(torch.randn(20, 20, generator=torch.Generator().manual_seed(0)).double()).Q
        self.drift, self.push = 0.9 * turn, torch.eye(20, 1).double()
        values = torch.from_numpy(scipy.linalg.solve_discrete_are(self.drift, self.push, torch.eye(20), 1))
        self.gain = self.push.T @ values @ self.drift / (1 + values[0, 0])

    def initial_state(self, count, generator):
        return 0.3 * torch.randn(count, 20, generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        after = state @ self.drift.T + action @ self.push.T + self.initial_state(len(state), generator)
        return after, state.square().sum(1) + action[:, 0] ** 2

    def cost(self, gain):
        closed, costs = self.drift - self.push @ gain, torch.eye(20) + gain.T @ gain
        return 0.09 * scipy.linalg.solve_discrete_lyapunov(closed.T.numpy(), costs.numpy()).trace()


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.2, 1.0])
def test_the_gap_of_a_regulator_with_twenty_entries_is_found(strength):
    problem = Springs()
    gap = problem.cost(strength * problem.gain) / problem.cost(problem.gain) - 1
    found = estimated(problem, lambda state: -strength * state @ problem.gain.T)
    assert gap / 3 - 0.005 < found < 3 * gap + 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "rule"),
    [
        (Crew(0.1), lambda state: 0 * state),
        (Crew(0.05, 0.999), lambda state: 10.0 * (state > 0)),
        (Polling(), always(0)),
        (Springs(), lambda state: 0 * state[:, :1]),
    ],
)
@pytest.mark.parametrize(("budget", "work"), [(10**6, allowed_work(3 * 10**5, 200)), (5 * 10**4, math.inf)])
@pytest.mark.parametrize("estimate", [searched, estimate_gap])
def test_an_estimate_keeps_to_its_transitions_and_its_work(
    problem, rule, budget, work, estimate, monkeypatch
):
    meters, step = set(), Metered.step
    monkeypatch.setattr(Metered, "step", lambda meter, *given: meters.add(meter) or step(meter, *given))
    gap = estimated(problem, rule, budget=budget, work=work, estimate=estimate)
    assert gap is None or gap > LARGE_ESTIMATE
    (meter,) = meters
    assert meter.transitions_for(1, calls=0) >= 0


def challengers(*savings):
    """Each from a fitted saving, a measured one and its error, in percent."""
    return [
        Challenger(None, None, Costs(100, 100 - hoped), Saving(Costs(100, 100 - found), error / 100))
        for hoped, found, error in savings
    ]


def judged(*savings):
    return _step_saving(challengers(*savings))


def test_a_promise_that_the_cautious_challenger_breaks_too_counts_for_less():
    bold = [(4, 0, 0.1)] * 2
    assert judged(*bold, (4, 0, 0.1)) < 0.6 * judged(*bold, (0, 0, 0.1))


def test_a_noisy_trial_confirms_less_than_a_precise_one():
    assert judged(*[(1, 1, 0.01)] * 3) == pytest.approx(0.01, rel=0.02)
    assert judged(*[(1, 1, 2)] * 3) < 0.005


def test_a_small_promise_needs_no_precise_trial_and_a_large_one_does():
    assert 0 < judged(*[(2, -2, 3)] * 3) < 0.01
    assert judged(*[(6, -9, 10)] * 2, (6, -12, 6)) is None


def test_a_promise_of_the_whole_cost_counts_only_if_something_is_saved():
    assert judged(*[(140, -7, 2)] * 3) is None
    assert judged(*[(140, 30, 2)] * 3) > 0.3


def test_a_trial_that_cannot_tell_a_tenth_of_the_cost_confirms_no_promise():
    assert judged(*[(60, -5, 15)] * 2, (0, 0, 0)) is None


def test_noise_alone_counts_as_much_less_as_training_had_more_samples():
    found = challengers(*[(4, -5, 0.1)] * 2, (0, 0, 0))
    assert _step_saving(found) == _step_saving(found, 0.5) == pytest.approx(0.04 / math.e**2)
    assert _step_saving(found, 0.05) == pytest.approx(0.04 * 0.05)


def test_a_coarse_chains_large_promise_counts_once_it_has_saved_anything():
    proved, unproved = challengers((20, 4, 2.3), (20, 1, 2.3))
    assert _far_saving(proved) > 0.05
    assert _far_saving(unproved) < 0


def test_what_the_last_step_promises_is_added_to_what_has_been_proved():
    winners = challengers((10, 10, 0.1))
    assert _after(winners, challengers(*[(0, 0, 0.1)] * 3)) == (100, 90)
    rest = challengers((30, 0, 0.1), (30, 0, 0.1), (0, 0, 0))
    assert _after(winners, rest) == pytest.approx((100, 90 * (1 - 0.3 / math.e)))


class Machine(VectorSimulator):
    """It is down, at a cost of 1, six times in ten, or twice in ten after a service that costs 0.1."""

    def __init__(self, dtype, **aim):
        super().__init__(Choices(2), **aim)
        self.dtype = dtype

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=self.dtype)

    def forward(self, state, action, generator):
        down = torch.rand(len(state), generator=generator) < 0.6 - 0.4 * action
        return down[:, None].to(self.dtype), state[:, 0] + 0.1 * action


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.float32])
@pytest.mark.parametrize(("aim", "gap"), [({}, 1.0), ({"discount": 0.9}, 0.93), ({"horizon": 10}, 1.0)])
@pytest.mark.parametrize("estimate", [searched, estimate_gap])
def test_states_of_any_dtype_serve_under_any_aim(dtype, aim, gap, estimate):
    found = estimated(Machine(dtype, **aim), always(0), budget=5 * 10**4, estimate=estimate)
    assert found == pytest.approx(gap, rel=0.4)


@pytest.mark.parametrize("estimate", [searched, estimate_gap])
def test_a_simulator_that_fails_under_other_actions_costs_only_the_estimate(estimate):
    class Fragile(Machine):
        def forward(self, state, action, generator):
            if action.any():
                raise ValueError("lam value too large")
            return super().forward(state, action, generator)

    assert estimated(Fragile(torch.bool), always(0), estimate=estimate) is None


def test_where_costs_soon_end_a_trial_has_short_paths_and_so_more_of_them():
    generator = torch.Generator().manual_seed(0)
    metered = Metered(Machine(torch.float32, discount=0.5), 5 * 10**4)
    subject = Subject(metered, lambda paths: always(0)(paths.state), None).with_span(generator)
    saving = improvement_step(subject, 1.0, generator)[0].measured
    assert saving.share == pytest.approx(1 / 3, abs=0.05)  # from 0.6 to 0.4
    assert saving.error < 0.03


class Course(VectorSimulator):
    """Steer a random walk. With a `fine` on the last place, the state holds the period too."""

    def __init__(self, horizon, fine=0.0):
        super().__init__(Box(-20, 20), horizon=horizon)
        self.fine = fine

    def initial_state(self, count, generator):
        return torch.zeros(count, 2 if self.fine else 1, dtype=torch.float64)

    def forward(self, state, action, generator):
        after = state[:, :1] + action + torch.randn(len(state), 1, generator=generator)
        fine = self.fine * after[:, 0] ** 2 * (state[:, -1] == self.horizon - 1)
        return torch.cat([after, state[:, 1:] + 1], 1), 0.01 * state[:, 0] ** 2 + action[:, 0] ** 2 + fine

    def cost(self, gain=None):
        """By Riccati's recursion: of a fixed gain, or else of the best ones."""
        curvature, total = self.fine, 0.0
        for _ in range(self.horizon):
            used = curvature / (1 + curvature) if gain is None else gain
            total, curvature = total + curvature, 0.01 + used**2 + curvature * (1 - used) ** 2
        return total

    def gaps(self, gain, trained, updates, seed):
        """The true one, and the estimate after such a run."""
        work, budget = allowed_work(trained, updates), trained // 3
        found = estimate_gap(
            Dynamics(self), lambda paths: -gain * paths.state[:, :1], budget, seed, work=work
        )
        return self.cost(gain) / self.cost() - 1, found


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.095, 0.05, 0.3])
@pytest.mark.parametrize(("horizon", "trained", "updates"), [(365, 5 * 10**5, 200), (1000, 2 * 10**6, 310)])
def test_a_horizon_too_far_for_whole_paths_is_tried_in_windows(horizon, trained, updates, gain):
    truth, found = Course(horizon).gaps(gain, trained, updates, seed=0)
    assert truth / 2 - 0.003 < found < 2 * truth + 0.002


@pytest.mark.slow
def test_windows_that_may_miss_a_fine_at_the_horizon_give_no_small_estimate():
    for seed in range(2):
        truth, found = Course(1000, fine=3.0).gaps(0.095, 2 * 10**6, 310, seed)
        assert truth > 0.1
        assert found is None or found > LARGE_ESTIMATE


def test_a_coarse_chains_saving_stands_when_the_step_after_it_tells_nothing(monkeypatch):
    searches = {"look_ahead": challengers((50, 3, 1)), "improvement_step": challengers(*[(140, -7, 2)] * 3)}
    for name, found in searches.items():
        monkeypatch.setattr(f"spsa_torch.scoring.vector.improvement.{name}", lambda *_, found=found: found)
    assert estimated(Course(5), lambda state: 0 * state) > 0.2
