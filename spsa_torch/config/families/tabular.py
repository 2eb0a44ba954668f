"""Markov decision processes with a list of states, which can be simulated from any of them."""

from spsa_torch.config.families import Family, Method, ShippedProblem
from spsa_torch.options.tabular import actor_critic, baselines, value_iteration
from spsa_torch.options.tabular.fitted_model import FittedModelOptions
from spsa_torch.options.tabular.flow_control import FlowControlOptions
from spsa_torch.options.tabular.mdp import MdpOptions

_METHODS, _PROBLEMS = "spsa_torch.algorithms.tabular", "spsa_torch.problems.tabular"
_ACTOR_CRITIC = f"{_METHODS}.actor_critic:ActorCritic"
_KONDA_BORKAR = f"{_METHODS}.konda_borkar:KondaBorkar"
_SPSA_CHECK = "spsa_torch.scoring.gradcheck.tabular_spsa:TabularSpsaCheck"
_KONDA_BORKAR_CHECK = "spsa_torch.scoring.gradcheck.tabular_baselines:KondaBorkarCheck"
_ACTION_VALUE_CHECK = "spsa_torch.scoring.gradcheck.tabular_baselines:ActionValueCheck"
_BOX, _GRID, _FINITE = ("Box",), ("Grid",), ("Grid", "Choices")
_SEARCH_IN_FORMAT_1 = {"rare_costs": False, "scale_to_components": False}
TOTAL, HORIZON, DURATIONS = "discount=1", "a horizon", "durations"


def _actor_critic(options: type[actor_critic.Aca2Options], actions: tuple[str, ...]) -> Method:
    old = _SEARCH_IN_FORMAT_1 | {"target_gap": None}
    return Method(options, _ACTOR_CRITIC, _SPSA_CHECK, actions, also_takes=(TOTAL,), in_format_1=old)


FAMILY = Family(
    interface="spsa_torch.interfaces.tabular:Simulator",
    validator=f"{_PROBLEMS}.checker:require_initialised",
    demands=f"{_PROBLEMS}.checker:demands",
    scorer="spsa_torch.scoring.tabular.scorer:TabularScorer",
    problems={
        "flow_control": ShippedProblem(FlowControlOptions, f"{_PROBLEMS}.flow_control.simulator:FlowControl"),
        "mdp": ShippedProblem(
            MdpOptions, f"{_PROBLEMS}.mdp.simulator:FiniteMdp", "rpafa2", in_format_1={"done": False}
        ),
    },
    algorithms={
        "aca2": _actor_critic(actor_critic.Aca2Options, _BOX),
        "aca1": _actor_critic(actor_critic.Aca1Options, _BOX),
        "rpafa2": _actor_critic(actor_critic.Rpafa2Options, _FINITE),
        "rpafa1": _actor_critic(actor_critic.Rpafa1Options, _FINITE),
        "dpafa2": _actor_critic(actor_critic.Dpafa2Options, _GRID),
        "dpafa1": _actor_critic(actor_critic.Dpafa1Options, _GRID),
        "fitted-model": Method(
            FittedModelOptions,
            f"{_METHODS}.fitted_model:FittedModel",
            "spsa_torch.scoring.gradcheck.tabular_baselines:FittedModelCheck",
            also_takes=(TOTAL, HORIZON, DURATIONS),
        ),
        "ac4": Method(baselines.Ac4Options, _KONDA_BORKAR, _KONDA_BORKAR_CHECK, _FINITE),
        "ac5": Method(baselines.Ac5Options, _KONDA_BORKAR, _KONDA_BORKAR_CHECK, _FINITE),
        "ac6": Method(baselines.Ac6Options, _KONDA_BORKAR, _KONDA_BORKAR_CHECK, _FINITE),
        "spsa-vi": Method(
            value_iteration.SpsaValueIterationOptions,
            f"{_METHODS}.value_iteration:SpsaValueIteration",
            _SPSA_CHECK,
            _BOX,
            needs_discount=True,
            in_format_1=_SEARCH_IN_FORMAT_1,
        ),
        "classical-vi": Method(
            value_iteration.ClassicalValueIterationOptions,
            f"{_METHODS}.classical:ClassicalValueIteration",
            _ACTION_VALUE_CHECK,
            _FINITE,
            needs_discount=True,
        ),
        "boltzmann-vi": Method(
            value_iteration.BoltzmannValueIterationOptions,
            f"{_METHODS}.boltzmann:BoltzmannValueIteration",
            _ACTION_VALUE_CHECK,
            _FINITE,
            needs_discount=True,
        ),
    },
    policies={
        "action-table": "spsa_torch.policies.tabular:ActionTable",
        "period-table": "spsa_torch.policies.tabular:PeriodTable",
        "probability-table": "spsa_torch.policies.tabular:ProbabilityTable",
    },
)
