import math

import pytest
import torch

from spsa_torch import Box, Choices, Grid, InputError, Simulator
from tests.tabular import Repair


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"states": 0}, "positive integer"),
        ({"states": 2.0}, "positive integer"),
        ({"states": 10**15}, "memory"),
        ({"actions": 3}, "a Box, a Grid or Choices"),
        ({"actions": Box(0, math.inf)}, "finite"),
        ({"actions": Box(0, torch.ones(3, 1))}, r"\(2, components\)"),
        ({"discount": 1}, "never end"),
        ({"discount": "0.9"}, "above 0 and at most 1"),
        ({"start": [0.5, 0.6]}, "sum to 1"),
        ({"start": 0}, r"shape \(2,\)"),
        ({"terminal": [False, True]}, "give discount=1"),
        ({"terminal": [0, 2], "discount": 0.9}, "a mask"),
        ({"terminal": {1}, "discount": 0.9}, "an array of shape"),
        ({"feasible": [[True, True], [False, False]]}, "state 1 has no feasible action"),
        ({"feasible": [[True]] * 2, "actions": Box(0, 1)}, "for finite actions"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Simulator(**{"states": 2, "actions": Choices(2)} | settings)


def test_a_grid_lists_all_combinations_with_the_last_component_fastest():
    assert Grid([0, 1], [5, 7]).values.tolist() == [[0, 5], [0, 7], [1, 5], [1, 7]]
    with pytest.raises(InputError, match="increasing"):
        Grid([1, 0])


@pytest.mark.parametrize("common", [True, False])
def test_probes_share_random_numbers_in_pairs(common):
    action = torch.full((4, 8, 1), 0.5, dtype=torch.float64)
    drawn = Repair().sample(torch.arange(8), action, 50, torch.Generator().manual_seed(0), common).next_state
    assert [torch.equal(drawn[k], drawn[k + 1]) for k in range(3)] == [common, False, common]


def test_a_discount_that_the_constructor_would_replace_is_pointed_out():
    class Discounted(Simulator):
        discount = 0.9

    with pytest.warns(UserWarning, match=r"discount=0\.9"):
        assert Discounted(3, Choices(2)).discount is None
    assert Discounted(3, Choices(2), discount=0.9).discount == 0.9
