"""Small rare-event problems, and dense answers for them that share no code with the package."""

import numpy as np
import scipy.optimize
import torch

from spsa_torch import RareEventProblem
from spsa_torch.options.rare_events import RoutingOptions
from spsa_torch.problems.rare_events.routing import Routing

SETTING_B = {"capacity": 20, "targets": (6, 12), "threshold": 13, "arrival_probability": 0.85, "horizon": 150}


def routing(**options):
    return Routing(RoutingOptions(**options))


class Small(RareEventProblem):
    """Costs and g depend on the action, and state 1 lacks its first action."""

    def __init__(self, level=1.5, horizon=6, scale=1.0, shift=0.0):
        generator = np.random.default_rng(1)
        law = generator.dirichlet(np.ones(4), (4, 3))
        costs, event = 10 * generator.random((4, 3, 4)), generator.integers(0, 3, (4, 3))
        feasible = np.ones((4, 3), bool)
        feasible[1, 0] = False
        super().__init__(
            law, costs, scale * event + shift, scale * level + shift, horizon=horizon, feasible=feasible
        )
        self.law, self.costs = torch.tensor(law), torch.tensor(costs)


def wrecks(chance):
    """Two working states, and a wreck that only action 0 can lead to."""
    law = np.zeros((3, 2, 3))
    law[:, :, :2] = 0.7, 0.3
    law[:2, 0] = 0.7 * (1 - chance), 0.3 * (1 - chance), chance
    return RareEventProblem(law, [[0.5, 1], [0.5, 1], [5 / chance] * 2], [0, 1, 0], 0.5, horizon=30)


def random_policy(problem, seed=0):
    weights = 0.2 + torch.rand(problem.feasible.shape, generator=torch.Generator().manual_seed(seed)).double()
    weights *= problem.feasible
    return weights / weights.sum(1, keepdim=True)


def by_eigenvectors(problem, policy):
    """ζ*, ρ, the conditioned cost and V of a `Small` problem."""

    def twisted(zeta):
        terms = ((policy * (zeta * problem.event).exp())[..., None] * problem.law).numpy()
        roots, right = np.linalg.eig(terms.sum(1))
        top = roots.real.argmax()
        flow = np.linalg.inv(right)[top].real[:, None, None] * terms * right[:, top].real
        return roots[top].real, flow / flow.sum(), np.abs(right[:, top].real)

    def excess(zeta):
        return (twisted(zeta)[1].sum(2) * problem.event.numpy()).sum() - problem.level

    zeta = 0.0 if excess(0) >= 0 else scipy.optimize.brentq(excess, 0, 20, xtol=1e-14)
    root, flow, values = twisted(zeta)
    return zeta, root, (flow * problem.costs.numpy()).sum(), values
