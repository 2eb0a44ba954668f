import os

import pytest

from spsa_torch import fit
from tests.algorithms.vector.known import OwnPlant, Plant, column
from tests.runtime.test_cluster import on_two_ranks

pytestmark = pytest.mark.slow  # each starts several ranks


class Counted(OwnPlant):
    rows = 0

    def forward(self, state, action, generator):
        Counted.rows += len(state)
        return super().forward(state, action, generator)


def learn(folder):
    result = fit(Counted(), budget=3e4, options={"pairs": 64, "learning_rate": 0.06}, progress=False)
    gain = float(result.policy_module(column(1.0)))
    (folder / os.environ["RANK"]).write_text(f"{gain} {Counted.rows / result.transitions}")
    return 0


def test_two_ranks_share_the_paths_of_a_vector_problem_and_get_one_policy(tmp_path):
    assert on_two_ranks(tmp_path, learn, tmp_path) == [0, 0]
    (gain, _), (same, share) = (map(float, (tmp_path / rank).read_text().split()) for rank in "01")
    assert gain == same == pytest.approx(Plant.gain, abs=0.15)
    assert 0.4 < share < 0.6  # half, and the step with which a run warms up
