import math

import numpy as np
import pytest
import torch

from spsa_torch import Box, Choices, NumpySimulator, fit
from spsa_torch.policies.base import Policy
from spsa_torch.problems.building import shipped_problem
from spsa_torch.problems.vector.lost_sales import CappedBaseStock
from spsa_torch.reporting import pages
from spsa_torch.scoring.vector.scorer import VectorScorer
from spsa_torch.scoring.vector.work import allowed_work
from spsa_torch.training.verdicts import gap_notes
from tests.closed_forms import Corridor, Regulator, Replacement, constant, feedback


class Fixed(Policy):
    def __init__(self, rule):
        super().__init__()
        self.rule = rule

    def forward(self, state, period=None):
        return self.rule(state)

    def table(self):
        return []

    def arguments(self):
        return {}


@pytest.fixture(scope="module")
def shop():
    problem = shipped_problem("lost_sales", {"lead_time": 2})
    problem.baselines = lambda: {"<b>capped": CappedBaseStock(17, 5), "flood": CappedBaseStock(99, 9)}
    return VectorScorer(problem, 0)


def test_a_shipped_problem_is_scored_exactly_and_a_better_baseline_is_pointed_out(shop):
    policy = Fixed(CappedBaseStock(16, 20))
    score = shop.score(policy, 10**4)
    assert (round(score.cost, 2), score.interval, round(shop.optimum().cost, 2)) == (
        4.64,
        None,
        4.40,
    )  # Zipkin (2008)
    assert shop.cost(policy) == score.cost
    assert [note.split(" costs")[0] for note in score.notes] == ["The baseline '<b>capped'"]
    assert "<td>&lt;b&gt;capped</td><td>4.4" in pages.page("", shop.sections(policy))


def test_the_table_and_the_slices_show_the_policy(shop):
    policy = Fixed(CappedBaseStock(16, 20))
    table, picture = shop.policy_table(policy), shop.figures(policy, None, [])["policy/map"]
    assert table.columns == ["on hand", "due in 1", "order", "share of visits"]
    assert all(sum(row[:3]) == 16 for row in table.rows)
    assert sum(row[3] for row in table.rows) == pytest.approx(1)
    y, x = np.indices(picture.values.shape)
    np.testing.assert_array_equal(
        picture.values, (16 - (x + picture.extent[0] + y + picture.extent[2] + 1)).clip(0)
    )


def test_a_subclass_is_not_scored_on_its_parents_model():
    problem = shipped_problem("lost_sales", {})
    assert VectorScorer(type("Mine", (type(problem),), {})(problem.options), 0).optimum() is None


def test_a_horizon_is_an_axis_and_the_table_is_bounded():
    scorer, policy = VectorScorer(Regulator(horizon=20), 0), Fixed(feedback(0.5))
    table = scorer.policy_table(policy)
    assert (table.columns[:3], len(table.rows)) == (["state_0", "period", "action"], 1000)
    assert scorer.figures(policy, None, [])["policy/map"].y_label == "period"
    assert scorer.cost(policy) == pytest.approx(scorer.problem.cost(0.5), rel=0.1)


def test_an_unstable_policy_has_no_cost_but_still_a_report():
    scorer, policy = VectorScorer(Regulator(drift=50.0), 0), Fixed(feedback(0))
    assert scorer.cost(policy) is None
    assert scorer.score(policy, 10**4).cost == scorer.estimate_gap(policy, 10**5) == math.inf
    assert scorer.policy_table(policy).rows
    assert scorer.figures(policy, None, [])


def test_savings_are_paired_and_positive_for_the_better_policy():
    scorer = VectorScorer(Regulator(horizon=5), 0)
    savings = scorer.savings(Fixed(feedback(0.6)), Fixed(feedback(0.3)), 10**5)
    assert savings.mean() == pytest.approx(scorer.problem.cost(0.3) - scorer.problem.cost(0.6), rel=0.1)


def column(value):
    return lambda state: torch.full((len(state), 1), value, dtype=torch.float64)


def hurry(state):
    return 2 - state[:, 0] % 2


@pytest.mark.parametrize(
    ("problem", "rule", "gap"),
    [
        (Replacement(), column(0.2), 10 / 8 - 1),
        (Replacement(), column(0.5), 0),
        (Corridor(), hurry, 0),
        (Corridor(discount=0.5), constant(0), 1.6 / 1.50016 - 1),
        (Regulator(), feedback(0.618), 0),
        (Regulator(), feedback(0.2), Regulator().cost(0.2) / Regulator().cost(0.618) - 1),
        (
            Regulator(horizon=30),
            feedback(1.4),
            Regulator(horizon=30).cost(1.4) / Regulator(horizon=30).cost(0.618) - 1,
        ),
    ],
)
def test_the_estimated_gap_is_of_the_size_of_the_true_one(problem, rule, gap):
    estimate = VectorScorer(problem, 0).estimate_gap(Fixed(rule), 2 * 10**5)
    assert gap / 3 - 0.005 <= estimate <= 3 * gap + 0.005


def test_a_slice_is_blank_at_states_that_the_users_code_cannot_take():
    problem, prices = Corridor(discount=0.5), {10: 0.0, 12: 1.0}
    problem.initial_state = lambda count, generator: (
        10 + 2 * torch.randint(2, (count, 1), generator=generator)
    )
    problem.forward = lambda state, action, generator: (state, state[:, 0])
    policy = Fixed(lambda state: torch.tensor([int(prices[code]) for code in state[:, 0].tolist()]))
    line = VectorScorer(problem, 0).figures(policy, None, [])["policy"].series[0]
    np.testing.assert_array_equal(line.y, [0, np.nan, 1])


@pytest.mark.parametrize(
    ("rule", "words"),
    [(lambda state: 20 - state, "clamp it"), (lambda state: torch.ones(20)[state.long()], "IndexError")],
)
def test_a_baseline_that_fails_late_is_left_out_with_a_note(rule, words):
    problem = NumpySimulator(
        lambda state, action, rng: (state + 1, action[:, 0]), [0], Box(0, 20), horizon=30
    )
    problem.baselines = lambda: {"faulty": rule, "sound": constant(2.0)}
    scorer, policy = VectorScorer(problem, 0), Fixed(column(1.0))
    assert scorer.check_problem(True) == []
    score = scorer.score(policy, 10**4)
    assert (score.cost, score.metrics["baseline/sound"], "baseline/faulty" in score.metrics) == (
        30,
        60,
        False,
    )
    assert score.notes[-1].startswith("The baseline 'faulty' is left out")
    assert words in score.notes[-1]
    assert scorer.sections(policy)
    assert scorer.figures(policy, None, [])


def test_a_slice_along_one_entry_names_the_choices_and_keeps_huge_states():
    problem = NumpySimulator(lambda state, action, rng: (1e20 + 0 * state, action), [0], Choices(2))
    problem.choice_labels = [["wait", "mend"]]
    picture = VectorScorer(problem, 0).figures(Fixed(constant(1)), None, [])["policy"]
    assert (picture.y_label, picture.series[0].x[-1]) == ("action: 0 = wait, 1 = mend", 1e20)


@pytest.mark.slow
@pytest.mark.parametrize("level", [12, 25])
def test_the_gap_of_a_rule_that_undoes_every_single_change_is_found_within_the_budget(
    shop, level, monkeypatch
):
    rule, rows, forward = CappedBaseStock(level, 20), [], shop.problem.forward
    gap = shop.model.evaluate(rule).cost / shop.model.optimum - 1
    monkeypatch.setattr(shop.problem, "forward", lambda *given: rows.append(len(given[0])) or forward(*given))
    assert gap / 2 < shop.estimate_gap(Fixed(rule), 2 * 10**5) < 1.2 * gap
    assert sum(rows) <= 2 * 10**5


@pytest.mark.slow
@pytest.mark.parametrize("score_budget", [None, 3 * 10**4])
def test_a_run_limits_the_estimates_work_unless_its_budget_is_given(score_budget, monkeypatch):
    works = []
    monkeypatch.setattr(
        "spsa_torch.scoring.vector.scorer.estimate_gap", lambda *given: works.extend(given[-2:])
    )
    result = fit(Regulator(horizon=5), budget=3e3, score_budget=score_budget, progress=False)
    limits = [allowed_work(result.transitions, result.updates), result.transitions]
    assert works == ([math.inf, None] if score_budget else limits)


def test_a_budget_too_small_for_an_estimate_is_noted():
    scorer = VectorScorer(Regulator(), 0)
    assert scorer.estimate_gap(Fixed(feedback(0.2)), 3000) is None
    assert "could not tell" in gap_notes(scorer, None, None, None)[0]
