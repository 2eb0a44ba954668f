from pathlib import Path

import numpy as np
import pytest

from spsa_torch import config
from spsa_torch.config import registry, yaml_data
from spsa_torch.training import checkpoints
from spsa_torch.training.run import Run

NAMES = list(registry.shipped_configs())
MACHINE = Path(__file__).parents[2] / "examples" / "machine.csv"


def load(name, **overrides):
    if name.startswith("gym/"):
        overrides |= {"problem.options.max_episode_steps": 3, "algorithm.pairs": 4}
    return config.load(
        name, overrides | ({"problem.source": str(MACHINE)} if name.startswith("mdp/") else {})
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_written_config_reads_back_the_same(name):
    settings = load(name)
    assert config.validate(yaml_data.parse(yaml_data.dump(settings.data()), name)) == settings


def advance(run, updates):
    while run.algorithm.updates < updates and not run.algorithm.finished:
        run.algorithm.step()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_checkpoint_holds_all_of_the_state(name):
    """It is taken in the middle of a test of random jumps, and after a rare-event step has begun to adapt."""
    unbroken, resumed = (Run(load(name, seed=5, budget=2e6 if "abr/" in name else 2e7)) for _ in range(2))
    advance(unbroken, 113 if name.startswith("routing/") else 33)
    stopped = unbroken.algorithm.updates
    resumed.warm_up()
    resumed.restore(checkpoints.from_bytes(unbroken.checkpoint().to_bytes()))
    for run in (unbroken, resumed):
        advance(run, stopped + 30)
    assert resumed.algorithm.updates > stopped > 0
    assert_same(resumed.algorithm.state_dict(), unbroken.algorithm.state_dict())
    assert_same(resumed.algorithm.policy().table(), unbroken.algorithm.policy().table())
    assert_same(resumed.algorithm.scalars(), unbroken.algorithm.scalars())


def assert_same(first, second):
    if isinstance(first, dict):
        assert list(first) == list(second)
        first, second = list(first.values()), list(second.values())
    if isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(first, second)
