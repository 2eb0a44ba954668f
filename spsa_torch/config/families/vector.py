"""Problems whose state is a vector of numbers."""

from spsa_torch.config.families import Family, Method, ShippedProblem
from spsa_torch.config.families.environments import POLICY_SEARCH
from spsa_torch.options.vector import coupled, network, stock

_PROBLEMS = "spsa_torch.problems.vector"

FAMILY = Family(
    interface="spsa_torch.interfaces.vector:VectorSimulator",
    scorer="spsa_torch.scoring.vector.scorer:VectorScorer",
    problems={
        "lost_sales": ShippedProblem(stock.LostSalesOptions, f"{_PROBLEMS}.lost_sales:LostSales"),
        "dual_sourcing": ShippedProblem(stock.DualSourcingOptions, f"{_PROBLEMS}.dual_sourcing:DualSourcing"),
        "network": ShippedProblem(network.NetworkOptions, f"{_PROBLEMS}.network:Network"),
    },
    algorithms={
        "coupled-ac": Method(
            coupled.CoupledOptions,
            "spsa_torch.algorithms.vector.coupled:CoupledActorCritic",
            "spsa_torch.scoring.gradcheck.vector:CoupledCheck",
        ),
        "policy-search": POLICY_SEARCH,
    },
    policies={
        "vector": "spsa_torch.policies.vector:VectorPolicy",
        "simulator-search": "spsa_torch.policies.search:SimulatorPolicy",
    },
    validator="spsa_torch.interfaces.vector:recheck",
    any_device=True,
)
