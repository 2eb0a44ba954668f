"""Gymnasium environments, which can be reset and stepped but cannot start from a chosen state."""

from spsa_torch.config.families import Family, Method, ShippedProblem
from spsa_torch.options.search import GymOptions, PolicySearchOptions

POLICY_SEARCH = Method(
    PolicySearchOptions,
    "spsa_torch.algorithms.search.method:PolicySearch",
    "spsa_torch.scoring.gradcheck.search:SearchCheck",
)

FAMILY = Family(
    interface="spsa_torch.interfaces.environments:Environment",
    scorer="spsa_torch.scoring.environments:EnvironmentScorer",
    problems={"gym": ShippedProblem(GymOptions, "spsa_torch.problems.environments:RegisteredEnvironment")},
    algorithms={"policy-search": POLICY_SEARCH},
    policies={"environment": "spsa_torch.policies.search:EnvironmentPolicy"},
)
