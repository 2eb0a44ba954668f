"""Two gloo processes on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.optim.kinds import KINDS, run, start
from tests.optim.ranks import DATA, STEPS, loss, train
from tests.optim.test_lightning import BATCHES, Model, spsa

pytestmark = pytest.mark.slow  # each starts several ranks


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command, root = [sys.executable, "-m", "tests.optim.ranks"], Path(__file__).parents[2]
    processes = [subprocess.Popen([*command, rank, folder], cwd=root, env=environment) for rank in "01"]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


@pytest.mark.parametrize("name", KINDS)
class TestTwoRanks:
    def test_they_take_the_steps_of_one_process_on_all_the_data(self, ranks, name):
        x = start()
        run(KINDS[name]([x], seed=10), lambda: (loss(x, DATA[0]) + loss(x, DATA[1])) / 2, STEPS)
        assert all(torch.equal(rank[name]["together"], x) for rank in ranks)

    def test_they_exchange_one_seed_and_then_only_losses(self, ranks, name):
        results = ranks[0][name]
        assert results["broadcasts"] == 1
        assert results["numbers reduced"] == results["evaluations"]

    def test_a_nan_on_one_skips_the_step_on_both(self, ranks, name):
        assert all(torch.equal(rank[name]["after a NaN"], rank[name]["together"]) for rank in ranks)

    def test_each_goes_its_own_way_on_request(self, ranks, name):
        assert all(torch.equal(ranks[k][name]["alone"], train(KINDS[name], k)[0]) for k in (0, 1))


def test_lightnings_ddp_takes_the_steps_of_one_process_on_both_batches(ranks):
    torch.manual_seed(0)
    model = Model(spsa, dropout=0)
    optimizer = model.configure_optimizers()
    for pair in zip(BATCHES[0::2], BATCHES[1::2], strict=True):
        optimizer.step(lambda pair=pair: sum(model.training_step(batch).double() for batch in pair) / 2)
    for rank in ranks:
        torch.testing.assert_close(rank["lightning"], list(model.parameters()), rtol=0, atol=0)


def test_a_fresh_process_loads_nothing_heavy_for_the_optimizers(ranks):
    assert "spsa_torch" in ranks[0]["modules"]
    heavy = {"lightning", "matplotlib", "numba", "pydantic", "rich", "scipy", "transformers"}
    assert not heavy & set(ranks[0]["modules"])
