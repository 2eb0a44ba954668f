from types import SimpleNamespace

import pytest

from spsa_torch.scoring.gradcheck import vector


def verdicts():
    return [check.verdict for check in vector.CoupledCheck(None, SimpleNamespace(seed=0)).thorough()]


@pytest.mark.slow
def test_the_actors_estimates_agree_with_autograd_and_a_halved_one_would_not(monkeypatch):
    monkeypatch.setattr(vector, "_MOST_SAMPLES", 24)
    monkeypatch.setattr(vector, "_REPEATS", 100)
    assert verdicts() == ["PASS", "PASS"]
    loss = vector.surrogate_loss
    monkeypatch.setattr(vector, "surrogate_loss", lambda *arguments: loss(*arguments) / 2)
    assert verdicts() == ["FAIL", "FAIL"]
