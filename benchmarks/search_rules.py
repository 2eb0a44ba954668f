"""A capped base-stock rule on lost sales, tuned by policy search, beside the best of a grid. All costs are exact.

python -m benchmarks.search_rules [SEEDS]
"""

import itertools
import sys

import torch
from torch import nn

from benchmarks.harness import Targets
from spsa_torch import fit
from spsa_torch.problems.building import shipped_problem

# A problem's options, the rule's first level and cap, and the grid's levels and caps.
CASES = [
    ({}, (20, 10), range(22, 31), range(3, 9)),
    ({}, (0, 0), range(22, 31), range(3, 9)),
    ({"lead_time": 2, "penalty": 19}, (40, 20), range(17, 26), range(5, 13)),
    ({"lead_time": 3, "penalty": 9, "demand": "geometric"}, (10, 3), range(22, 34), range(4, 10)),
]
BUDGET = 2e7


class CappedBaseStock(nn.Module):
    def __init__(self, level, cap):
        super().__init__()
        self.level, self.cap = (
            nn.Parameter(torch.tensor(float(level))),
            nn.Parameter(torch.tensor(float(cap))),
        )

    def forward(self, state):
        return (self.level - state.sum(1, keepdim=True)).minimum(self.cap).relu().round()


@torch.no_grad()
def main(seeds):
    targets = Targets()
    for options, start, levels, caps in CASES:
        problem = shipped_problem("lost_sales", options)
        model = problem.exact_model()
        grid = {
            pair: model.evaluate(CappedBaseStock(*pair), 10**6).cost
            for pair in itertools.product(levels, caps)
        }
        best = min(grid, key=grid.get)
        assert best[0] in levels[1:-1], "the grid is too small"
        assert best[1] in caps[1:-1], "the grid is too small"
        for seed in range(seeds):
            rule = CappedBaseStock(*start)
            result = fit(
                problem,
                "policy-search",
                start=rule,
                seed=seed,
                budget=BUDGET,
                progress=False,
                score_budget=1e4,
            )
            cost = model.evaluate(result.policy_module, 10**6).cost
            found = ", ".join(f"{value:.1f}" for value in result.policy)
            name = f"{options} from {start}, seed {seed}: ({found}) for {best} in {result.seconds:.0f} s"
            targets.at_most(name, 100 * (cost / grid[best] - 1), 0.1, "%")
    targets.finish()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)
