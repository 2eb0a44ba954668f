import pytest

from spsa_torch import Box, NumpySimulator, fit
from spsa_torch.reporting import pages
from spsa_torch.scoring.vector.scorer import VectorScorer
from tests.closed_forms import Corridor, Regulator


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Regulator(), "a long-run average"),
        (Regulator(horizon=20), "total from the first state, over 20 periods."),
        (Corridor(), "total from the first state, up to a terminal state."),
        (Corridor(discount=0.5), "with a discount of 0.5."),
    ],
)
def test_the_report_says_whether_its_costs_are_averages_or_totals(problem, words):
    assert words in pages.page("", VectorScorer(problem, 0).sections(None))


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "missing"), [(2, False), (2001, True)])
def test_the_report_says_why_it_has_no_learning_curve(horizon, missing, tmp_path):
    problem = NumpySimulator(lambda x, a, rng: (x, a[:, 0] ** 2), [0.0], Box(0, 1), horizon=horizon)
    result = fit(problem, budget=3e3, score_budget=100, out=tmp_path, progress=False)
    assert ("learning" not in result.figures) == missing
    assert ("learning curve is missing" in (tmp_path / "report.html").read_text()) == missing
