"""Finite decision processes with known transitions, conditioned on a rare event."""

from spsa_torch.config.families import Family, Method, ShippedProblem
from spsa_torch.options import rare_events

_METHODS = "spsa_torch.algorithms.rare_events"
_CHECKS = "spsa_torch.scoring.gradcheck.rare_events"

FAMILY = Family(
    interface="spsa_torch.interfaces.rare_events:RareEventProblem",
    scorer="spsa_torch.scoring.rare_events.scorer:RareEventScorer",
    problems={
        "routing": ShippedProblem(
            rare_events.RoutingOptions,
            "spsa_torch.problems.rare_events.routing:Routing",
            scorer="spsa_torch.scoring.rare_events.routing:RoutingScorer",
        )
    },
    algorithms={
        "twisted-actor-critic": Method(
            rare_events.TwistedActorCriticOptions,
            f"{_METHODS}.actor_critic:TwistedActorCritic",
            f"{_CHECKS}:ConditionedCostCheck",
            in_format_1={"rare_costs": False},
        ),
        "three-timescale": Method(
            rare_events.ThreeTimescaleOptions,
            f"{_METHODS}.three_timescale:ThreeTimescale",
            f"{_CHECKS}:OneStepCostCheck",
        ),
    },
    policies={"probability-table": "spsa_torch.policies.tabular:ProbabilityTable"},
)
