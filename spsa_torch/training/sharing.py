"""One run on several ranks: each simulates a slice of the states or paths, and rank 0 learns from them all."""

import copy
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch import config
from spsa_torch._errors import InputError
from spsa_torch.algorithms.search.method import PolicySearch
from spsa_torch.algorithms.tabular.sampling import Sampler
from spsa_torch.algorithms.vector.coupled import CoupledActorCritic
from spsa_torch.algorithms.vector.rollouts import Bundle, Rollouts
from spsa_torch.interfaces.tabular import Transitions
from spsa_torch.interfaces.vector_dynamics import Paths
from spsa_torch.policies.vector import VectorPolicy
from spsa_torch.policies.vector_networks import Decider
from spsa_torch.problems import building
from spsa_torch.runtime.cluster import Cluster
from spsa_torch.training import methods
from spsa_torch.training.run import Run, one_thread
from spsa_torch.training.shared_search import share_search


def share(run: Run, cluster: Cluster, allow_import: bool) -> None:
    """From now on the ranks draw the run's transitions together."""
    algorithm, sampler = run.algorithm, getattr(run.algorithm, "sampler", None)
    if not isinstance(sampler, Sampler) and not isinstance(algorithm, CoupledActorCritic | PolicySearch):
        raise InputError(
            f"{run.planned.algorithm_name} does not simulate from every state, so ranks cannot share one run "
            f"of it: give each a replication with --seeds, or start it without torchrun"
        )
    cluster.local["problem"], run.interruptible = run.problem, False
    identity = (run.planned.data(), allow_import, run.fingerprint, cluster.local.get("call"))
    cluster.call(_prepare, [identity] * cluster.size)
    if isinstance(sampler, Sampler):
        sampler.sample = functools.partial(_sample_together, cluster)
    elif isinstance(algorithm, CoupledActorCritic):
        cluster.call(_prepare_rollouts, [(run.planned.data(), algorithm.policy().arguments())] * cluster.size)
        algorithm.rollouts = _SharedRollouts(cluster)
    elif isinstance(algorithm, PolicySearch):
        share_search(algorithm, run.planned, cluster)


@one_thread()
def _prepare(
    cluster: Cluster, data: config.Data, allow_import: bool, fingerprint: str, call: str | None
) -> None:
    if cluster.local.get("call") != call:
        raise InputError(
            "fit was called with other arguments than on rank 0: for separate runs, pass distributed=False"
        )
    if cluster.local.get("problem") is None:
        cluster.local["problem"] = building.build(config.validate(data), allow_import)
    if cluster.rank and building.fingerprint(cluster.local["problem"]) != fingerprint:
        raise InputError("the problem differs from rank 0's: give all ranks the same files and the same seed")


def _sample_together(
    cluster: Cluster, state: Tensor, action: Tensor, draws: int, generator: torch.Generator, common: bool
) -> Transitions:
    """`Simulator.sample`. The ranks' seeds come from `generator`, so a checkpoint needs nothing of theirs."""
    seeds = torch.randint(2**32, (cluster.size,), generator=generator).tolist()
    action = action if action.is_floating_point() else action.int()
    slices = zip(
        state.tensor_split(cluster.size), action.tensor_split(cluster.size, dim=1), seeds, strict=True
    )
    parts = cluster.call(
        _sample, [(own.numpy(), chosen.numpy(), draws, seed, common) for own, chosen, seed in slices]
    )
    next_state, cost = (np.concatenate(arrays, axis=1) for arrays in zip(*filter(None, parts), strict=True))
    return Transitions(torch.from_numpy(next_state).long(), torch.from_numpy(cost))


@one_thread()
@torch.no_grad()
def _sample(
    cluster: Cluster, state: np.ndarray, action: np.ndarray, draws: int, seed: int, common: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    if not len(state):  # more ranks than states
        return None
    chosen = torch.from_numpy(action)
    chosen = chosen if chosen.is_floating_point() else chosen.long()
    generator = torch.Generator().manual_seed(seed)
    next_state, cost = cluster.local["problem"].sample(
        torch.from_numpy(state), chosen, draws, generator, common
    )
    return next_state.int().numpy(), cost.numpy()


class _SharedRollouts(Rollouts):
    """Each rank runs a share of the paths, with all of their copies, so common random numbers are kept.

    The other ranks keep nothing from one rollout to the next, so a checkpoint needs nothing of theirs.
    """

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(cluster.local["problem"])
        self.cluster = cluster

    def run(
        self, bundle: Bundle, control: Tensor | Sequence[Decider], steps: int, seed: int, strict: bool = False
    ) -> tuple[Bundle, int]:
        size, device = self.cluster.size, bundle.factor.device
        if bundle.size < size:
            return super().run(bundle, control, steps, seed, strict)
        shares = torch.arange(bundle.size, device=device).tensor_split(size)
        if isinstance(control, Tensor):
            actions = control.unflatten(0, bundle.factor.shape)
            controls: list[Any] = [actions[:, share].flatten(0, 1).numpy(force=True) for share in shares]
        else:
            controls = [[_arrays(policy.state_dict().values()) for policy in control]] * size
        seeds = torch.randint(2**62, (size,), generator=torch.Generator().manual_seed(seed)).tolist()
        orders = [
            (_packed(bundle.take(share)), own, steps, own_seed, strict)
            for share, own, own_seed in zip(shares, controls, seeds, strict=True)
        ]
        ends, taken = zip(*self.cluster.call(_run_share, orders), strict=True)
        return Bundle.cat([_unpacked(end, device) for end in ends]), max(taken)


@one_thread()
def _prepare_rollouts(cluster: Cluster, data: config.Data, arguments: dict[str, Any]) -> None:
    problem = cluster.local["problem"]
    methods.admit(problem, config.validate(data))
    cluster.local["rollouts"] = Rollouts(problem)
    cluster.local["policies"] = [VectorPolicy(**arguments).attach(problem).decider]


@one_thread()
def _run_share(
    cluster: Cluster, packed: list[np.ndarray], control: Any, steps: int, seed: int, strict: bool
) -> tuple[list[np.ndarray], int]:
    """`control` is an array of actions, or a list of each policy's weights."""
    device = cluster.local["problem"].device
    if isinstance(control, np.ndarray):
        control = torch.from_numpy(control).to(device)
    else:
        spare = cluster.local["policies"]
        spare += [copy.deepcopy(spare[0]) for _ in range(len(control) - len(spare))]
        policies = spare[: len(control)]
        for policy, weights in zip(policies, control, strict=True):
            for tensor, array in zip(policy.state_dict().values(), weights, strict=True):
                tensor.copy_(torch.from_numpy(array))
        control = policies
    end, taken = cluster.local["rollouts"].run(_unpacked(packed, device), control, steps, seed, strict)
    return _packed(end), taken


def _arrays(tensors: Iterable[Tensor]) -> list[np.ndarray]:
    """Arrays are pickled many times as fast as tensors."""
    return [tensor.numpy(force=True) for tensor in tensors]


def _packed(bundle: Bundle) -> list[np.ndarray]:
    return _arrays([*bundle[1:], *bundle.paths.arguments])


def _unpacked(arrays: list[np.ndarray], device: torch.device) -> Bundle:
    factor, cost, duration, *arguments = (torch.from_numpy(array).to(device) for array in arrays)
    return Bundle(Paths(*arguments), factor, cost, duration)
