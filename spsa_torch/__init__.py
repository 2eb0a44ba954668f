"""Optimise what can only be simulated or measured.

The names here load on first use, so that ``spsa_torch.optim`` and ``--help`` stay light.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spsa_torch._errors import InputError as InputError
    from spsa_torch.integrations.huggingface import TrainerMixin as TrainerMixin
    from spsa_torch.integrations.scipy_optimize import scipy_method as scipy_method
    from spsa_torch.interfaces.actions import Choices as Choices
    from spsa_torch.interfaces.actions import Grid as Grid
    from spsa_torch.interfaces.environments import Environment as Environment
    from spsa_torch.interfaces.episodic import Episodic as Episodic
    from spsa_torch.interfaces.function import FunctionSimulator as FunctionSimulator
    from spsa_torch.interfaces.rare_events import RareEventProblem as RareEventProblem
    from spsa_torch.interfaces.states import TupleStates as TupleStates
    from spsa_torch.interfaces.systems import System as System
    from spsa_torch.interfaces.tabular import Simulator as Simulator
    from spsa_torch.interfaces.vector import VectorSimulator as VectorSimulator
    from spsa_torch.interfaces.vector_adapters import NumpySimulator as NumpySimulator
    from spsa_torch.interfaces.vector_adapters import VectorFunctionSimulator as VectorFunctionSimulator
    from spsa_torch.optim import Box as Box
    from spsa_torch.optim import Integers as Integers
    from spsa_torch.problems.building import load_mdp as load_mdp
    from spsa_torch.problems.checking import check_simulator as check_simulator
    from spsa_torch.scoring.evaluate import compare as compare
    from spsa_torch.scoring.evaluate import evaluate as evaluate
    from spsa_torch.scoring.rare_events.probability import ProbabilityEstimate as ProbabilityEstimate
    from spsa_torch.scoring.rare_events.probability import rare_event_probability as rare_event_probability
    from spsa_torch.training.checkpoints import load_policy as load_policy
    from spsa_torch.training.fit import fit as fit
    from spsa_torch.training.result import Result as Result
    from spsa_torch.tuning.api import tune as tune
    from spsa_torch.tuning.parameters import Inequality as Inequality
    from spsa_torch.tuning.parameters import LogScale as LogScale
    from spsa_torch.tuning.parameters import Shares as Shares
    from spsa_torch.tuning.result import TuneResult as TuneResult

_HOMES = {
    "Box": "optim",
    "Choices": "interfaces.actions",
    "Environment": "interfaces.environments",
    "Episodic": "interfaces.episodic",
    "FunctionSimulator": "interfaces.function",
    "Grid": "interfaces.actions",
    "Inequality": "tuning.parameters",
    "InputError": "_errors",
    "Integers": "optim",
    "LogScale": "tuning.parameters",
    "NumpySimulator": "interfaces.vector_adapters",
    "ProbabilityEstimate": "scoring.rare_events.probability",
    "RareEventProblem": "interfaces.rare_events",
    "Result": "training.result",
    "Shares": "tuning.parameters",
    "Simulator": "interfaces.tabular",
    "System": "interfaces.systems",
    "TrainerMixin": "integrations.huggingface",
    "TuneResult": "tuning.result",
    "TupleStates": "interfaces.states",
    "VectorFunctionSimulator": "interfaces.vector_adapters",
    "VectorSimulator": "interfaces.vector",
    "check_simulator": "problems.checking",
    "compare": "scoring.evaluate",
    "evaluate": "scoring.evaluate",
    "fit": "training.fit",
    "load_mdp": "problems.building",
    "load_policy": "training.checkpoints",
    "rare_event_probability": "scoring.rare_events.probability",
    "scipy_method": "integrations.scipy_optimize",
    "tune": "tuning.api",
}
_PUBLIC_MODULES = ("envs", "exact", "optim", "samplers")
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _PUBLIC_MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(_HOMES)
