import pytest
import torch

from spsa_torch.optim import _layout
from tests.optim.kinds import FIXED_GAINS, KINDS


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


@pytest.fixture(params=FIXED_GAINS)
def make_fixed(request):
    return FIXED_GAINS[request.param]


@pytest.fixture
def small_pieces(monkeypatch):
    """A function after whose call small tensors are cut up as large ones are."""

    def shrink():
        monkeypatch.setattr(_layout, "_PIECE", 7)
        monkeypatch.setattr(_layout, "_MOST_SIGNS", 16)
        monkeypatch.setattr(_layout, "_SIGNS_AHEAD", 4)
        monkeypatch.setattr(_layout, "_ACCELERATED", 2)

    return shrink


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
