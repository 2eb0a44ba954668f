"""A table of transitions as a simulator, and as its own exact model."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch._jit import kernel
from spsa_torch.exact.matrices import Matrix, Sparse
from spsa_torch.exact.model import Chain, ExactModel
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.randomness import probe_uniforms, uniforms
from spsa_torch.interfaces.tabular import Simulator, Transitions
from spsa_torch.options.tabular.mdp import MdpOptions
from spsa_torch.problems.tabular.mdp import sources
from spsa_torch.problems.tabular.mdp.arrays import read_arrays
from spsa_torch.problems.tabular.mdp.edges import EdgeList, checked, quoted

_GOLDEN = (math.sqrt(5) - 1) / 2


class FiniteMdp(Simulator):
    """The edges of the pair k = state·actions + action are those from ``offsets[k]`` to ``offsets[k + 1]``."""

    feasible: Tensor
    offsets: Tensor
    targets: Tensor
    probabilities: Tensor
    costs: Tensor
    durations: Tensor | None

    def __init__(self, options: MdpOptions) -> None:
        self._build(sources.read(options), options)

    def _build(self, edges: EdgeList, options: MdpOptions) -> None:
        states, actions, labels = edges.states, len(edges.action_labels), edges.state_labels
        counts = np.bincount(edges.pairs, minlength=states * actions)
        feasible = counts.reshape(states, actions) > 0
        terminal = np.logical_not(feasible.any(1))
        if terminal.any() and options.discount is None and options.horizon is None:
            first = int(terminal.argmax())
            cause = f"state {quoted(labels[first])} has no rows" if first < len(labels) else "episodes end"
            if edges.seems_to_count_from_one:
                cause += " (if the states count from 1, subtract 1 from their numbers)"
            raise InputError(
                f"{options.source}: {cause}, and a problem with a terminal state has no long-run average cost: "
                f"give a discount (--problem.discount), which is 1 for the total cost, or a horizon"
            )
        if options.discount == 1 and options.horizon is None and not terminal.any():
            raise InputError(
                f"{options.source}: with discount=1 the costs never end: give a horizon or, in an edge list, leave out "
                f"the last state's rows, or mark the rows that end an episode in a column done"
            )
        start = np.ones(len(labels)) / len(labels) if edges.start is None else edges.start
        super().__init__(
            states,
            Choices(actions),
            discount=options.discount,
            horizon=options.horizon,
            start=torch.from_numpy(np.pad(start, (0, states - len(labels)))),
            terminal=torch.from_numpy(terminal),
            feasible=torch.from_numpy(feasible),
        )
        self.state_labels, self.action_labels = labels, edges.action_labels
        self.notes, self._timed = edges.notes, edges.duration is not None
        self.register_buffer(
            "durations", None if edges.duration is None else torch.from_numpy(edges.duration)
        )
        for name, values in {
            "offsets": np.concatenate([[0], counts.cumsum()]),
            "targets": edges.next_state,
            "probabilities": edges.probability,
            "costs": edges.payoff,
        }.items():
            self.register_buffer(name, torch.from_numpy(values))
        self._cumulative = _cumulate(self.offsets.numpy(), edges.probability)

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        chosen = state, action[None, :, None], uniforms((1, len(state), 1), generator)
        outcome = [*self._invert(*chosen, self.costs)]
        if self.durations is not None:
            outcome.append(self._invert(*chosen, self.durations).cost)
        return tuple(part[0, :, 0] for part in outcome)

    def sample(
        self, state: Tensor, action: Tensor, draws: int, generator: torch.Generator, common: bool
    ) -> Transitions:
        shape = (len(action), len(state), 1 if common else draws)
        return self._invert(state, action, probe_uniforms(shape, generator, common), self.costs)

    def law(self, action: Tensor) -> tuple[Any, ...]:
        return tuple(part for part in self._exact_model().law(action) if part is not None)

    def _exact_model(self) -> ExactModel:
        return _TableModel(self)

    def _invert(self, state: Tensor, action: Tensor, numbers: np.ndarray, costs: Tensor) -> Transitions:
        next_state, cost = np.empty(action.shape, np.int64), np.empty(action.shape)
        table = self.offsets.numpy(), self._cumulative, self.targets.numpy(), costs.numpy()
        chosen = state.contiguous().numpy(), action.contiguous().numpy()
        if not _follow(*table, len(self.feasible[0]), *chosen, numbers, next_state, cost):
            raise InputError("a state is terminal or out of range, or its action is not feasible")
        return Transitions(torch.from_numpy(next_state), torch.from_numpy(cost))


class ArrayMdp(FiniteMdp):
    """The same from arrays in memory, which no config can hold."""

    def __init__(self, transitions: Any, payoffs: Any, rewards: bool, options: MdpOptions) -> None:
        edges = checked(read_arrays(transitions, payoffs, rewards, options.layout), options.maximize)
        self._build(edges, options)


class _TableModel(ExactModel):
    """Works on all pairs at once, in time and memory that go with the edges."""

    simulator: FiniteMdp

    def __init__(self, mdp: FiniteMdp) -> None:
        super().__init__(mdp)
        self.counts = mdp.offsets.diff()
        offsets, shape = mdp.offsets.numpy().astype(np.int32), (len(self.counts), mdp.states)

        def by_pair(entries: Tensor) -> scipy.sparse.csr_array:
            return scipy.sparse.csr_array((entries.numpy(), mdp.targets.numpy(), offsets), shape)

        def means(numbers: Tensor) -> Tensor:
            return torch.from_numpy(by_pair(mdp.probabilities * numbers) @ np.ones(mdp.states)).view(
                mdp.feasible.shape
            )

        self.timed, self.mean_costs = mdp.durations is not None, means(mdp.costs)
        self.mean_durations = None if mdp.durations is None else means(mdp.durations)
        self.by_pair = self.moves = by_pair(mdp.probabilities)
        if mdp.durations is not None and mdp.discount is not None:
            self.by_pair = by_pair(mdp.probabilities * mdp.discount ** (mdp.durations - 1))

    @property
    def priced_costs(self) -> Tensor:
        if self.mean_durations is None or self.simulator.discount is not None:
            return self.mean_costs
        return self.prices[0] * self.mean_costs + self.prices[1] * self.mean_durations

    def law(self, actions: Tensor) -> tuple[Matrix, Tensor, Tensor | None]:
        chosen = torch.zeros_like(self.mean_costs).scatter_(1, actions[:, None], 1.0)
        durations = None if self.mean_durations is None else (chosen * self.mean_durations).sum(1)
        return *self._mixture(chosen, self.moves, self.mean_costs), durations

    def chain(self, actions: Tensor) -> Chain:
        return self.mixed_chain(torch.zeros_like(self.mean_costs).scatter_(1, actions[:, None], 1.0))

    def mixed_chain(self, probabilities: Tensor) -> Chain:
        return self._mixture(probabilities, self.by_pair, self.priced_costs)

    def _mixture(self, probabilities: Tensor, by_pair: scipy.sparse.csr_array, costs: Tensor) -> Chain:
        # As in any exact model, an infeasible action acts like the first feasible one.
        if probabilities.requires_grad:
            feasible = self.simulator.feasible
            stray = (probabilities * ~feasible).sum(1, keepdim=True)
            probabilities = probabilities.scatter_add(1, feasible.byte().argmax(1, keepdim=True), stray)
        probabilities = probabilities * self.live[:, None]
        weights = probabilities.flatten()
        pairs = ((weights != 0) | probabilities.requires_grad).nonzero()[:, 0]
        used, counts = by_pair[pairs.numpy()], self.counts[pairs]
        entries = torch.from_numpy(used.data) * weights[pairs].repeat_interleave(counts)
        rows = (pairs // probabilities.shape[1]).int().repeat_interleave(counts)
        matrix = Sparse(entries, rows, torch.from_numpy(used.indices), len(probabilities))
        return matrix, (probabilities * costs).sum(1)

    def action_values(self, values: Tensor) -> Tensor:
        ahead = torch.from_numpy(self.by_pair @ values.numpy()).view_as(self.mean_costs)
        return (self.priced_costs + self.factor * ahead) * self.live[:, None]

    def every_move(self) -> scipy.sparse.csr_array:
        (states, actions), table = self.mean_costs.shape, self.by_pair
        edges = np.ones(table.nnz, bool), table.indices, table.indptr[::actions]
        graph = scipy.sparse.csr_array(edges, (states, states), copy=True)
        graph.sum_duplicates()
        return graph

    def check_law(self) -> None:
        """The reader has checked the edges, but the masks may have been set since."""
        mdp = self.simulator
        empty = mdp.feasible & ~mdp.terminal[:, None] & (self.counts == 0).view_as(mdp.feasible)
        if empty.any():
            state, action = empty.nonzero()[0].tolist()
            raise InputError(f"action {action} is marked feasible in state {state}, but has no transitions")


@kernel
def _cumulate(offsets: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Each pair's distribution function."""
    cumulative = probabilities.copy()
    for pair in range(len(offsets) - 1):
        for edge in range(offsets[pair] + 1, offsets[pair + 1]):
            cumulative[edge] += cumulative[edge - 1]
    return cumulative


@kernel
def _follow(
    offsets: np.ndarray,
    cumulative: np.ndarray,
    targets: np.ndarray,
    costs: np.ndarray,
    actions: int,
    state: np.ndarray,
    action: np.ndarray,
    numbers: np.ndarray,
    next_state: np.ndarray,
    cost: np.ndarray,
) -> bool:
    """Invert the distribution functions, and tell whether every pair had one.

    Given one number for all of a state's draws, they step from it round the unit circle by the golden ratio.
    Each alone is uniform, and any run of them is evenly spread, so their mean is far less noisy.
    """
    probes, states, draws = action.shape
    for i in range(states):
        for probe in range(probes):
            shared, current, first, count = probe * len(numbers) // probes, -1, 0, 0
            for draw in range(draws):
                if draw == 0 or action[probe, i, draw] != current:
                    current = action[probe, i, draw]
                    pair = state[i] * actions + current
                    if not (0 <= current < actions and 0 <= pair < len(offsets) - 1):
                        return False
                    first, count = offsets[pair], offsets[pair + 1] - offsets[pair]
                    if count == 0:
                        return False
                if numbers.shape[2] > 1:
                    uniform = numbers[shared, i, draw]
                else:
                    uniform = numbers[shared, i, 0] + draw * _GOLDEN
                    uniform -= np.floor(uniform)
                edge, left = first, count
                while left > 1:  # a bisection whose branches do not depend on the number
                    half = left >> 1
                    edge += half * (cumulative[edge + half - 1] <= uniform)
                    left -= half
                next_state[probe, i, draw], cost[probe, i, draw] = targets[edge], costs[edge]
    return True
