"""Runs of the methods for a `Simulator`, without the trainer."""

import math

from spsa_torch import Grid, config
from spsa_torch.options.tabular.flow_control import FlowControlOptions
from spsa_torch.problems.tabular.flow_control.simulator import FlowControl
from spsa_torch.training.run import Run
from tests.tabular import Repair

ACTOR_CRITICS = ["aca2", "aca1", "dpafa2", "dpafa1", "rpafa2", "rpafa1"]
BASELINES = ["ac4", "ac5", "ac6"]
VALUE_ITERATIONS = ["spsa-vi", "classical-vi", "boltzmann-vi"]
METHODS = ACTOR_CRITICS + BASELINES + VALUE_ITERATIONS


def flow(**options):
    return FlowControl(FlowControlOptions(**options))


def repair(method, **settings):
    """The repair problem, in the form that `method` takes."""
    actions = None if method in ("aca2", "aca1", "spsa-vi") else Grid([0, 0.25, 0.5, 0.75, 1])
    return Repair(actions, **({"discount": 0.9} if method in VALUE_ITERATIONS else {}) | settings)


def prepare(problem, method, budget=None, seed=0, **options):
    return Run(
        config.validate({"algorithm": {"name": method, **options}, "budget": budget, "seed": seed}), problem
    )


def finish(run):
    """The result, without the estimated gap where there is an exact one."""
    run.algorithm.advance(math.inf)
    if run.optimum is not None:
        run.scorer.estimate_gap, run.scorer.gap_unknown = lambda policy, budget: None, ""
    return run.result("finished", [])


def learn(problem, method, budget=None, seed=0, **options):
    return finish(prepare(problem, method, budget, seed, **options))
