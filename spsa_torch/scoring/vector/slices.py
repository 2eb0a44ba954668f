"""What a policy does in the states that it visits: a table of them, and pictures of slices through them."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.reporting.figures import Cell, Figure, HeatMap, Lines, Series, Table
from spsa_torch.scoring.vector.simulation import Simulation

_MOST_ROWS = 1000
_MOST_PARTS = 4
_POINTS = 60  # along an axis


class Visits:
    """A sample of the states that `actor` visits, as rows. Under a horizon the last column is the period."""

    def __init__(self, dynamics: Dynamics, actor: Actor, seed: int, paths: int, steps: int) -> None:
        self.dynamics, self.actor, problem = dynamics, actor, dynamics.problem
        simulation = Simulation(dynamics, actor, seed)
        simulation.restart(paths)
        self.dtype, seen = simulation.paths.state.dtype, [_rows(simulation.paths)]
        for index, step in enumerate(simulation.steps(steps)):
            if index % (1 + steps // 100) == 0 or problem.horizon is not None:
                seen.append(_rows(step.paths)[step.discount > 0])
        self.rows = torch.cat(seen[: 3 if simulation.exploded else None]).cpu()
        size = simulation.paths.state.shape[1]
        self.names = [*(problem.state_labels or (f"state_{k}" for k in range(size))), "period"][
            : self.rows.shape[1]
        ]
        space = problem.actions
        self.counts = space.counts if isinstance(space, Choices) else None
        parts = len(space.counts) if isinstance(space, Choices) else len(space.low)
        self.parts = list(
            problem.action_labels or (["action"] if parts == 1 else (f"action_{k}" for k in range(parts)))
        )

    def table(self) -> Table:
        """The states seen most often, or an even selection where none is seen twice, with their actions."""
        rows, counts = self.rows.unique(dim=0, return_counts=True)
        shuffled = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
        kept = shuffled[counts[shuffled].argsort(descending=True, stable=True)[:_MOST_ROWS]].sort().values
        columns: list[list[Cell]] = [_plain(column) for column in rows[kept].T]
        for part, actions in enumerate(self.actions(self.actor, rows[kept]).T):
            labels = self._choices(part) if self.dynamics.problem.choice_labels else None
            columns.append([labels[int(choice)] for choice in actions] if labels else _plain(actions))
        columns.append((counts[kept].double() / len(self.rows)).tolist())
        return Table([*self.names, *self.parts, "share of visits"], list(zip(*columns, strict=True)))

    def figures(self, others: Mapping[str, Actor]) -> dict[str, Figure]:
        """For each part of the action, along the entries that sway it most. `others` are drawn beside it."""
        axes = [_axis(column) for column in self.rows.T]
        varying, figures = [k for k, axis in enumerate(axes) if len(axis) > 1], dict[str, Figure]()
        parts = [part for part in range(len(self.parts)) if self.counts is None or self.counts[part] > 1]
        for part in parts[: _MOST_PARTS if varying else 0]:
            free = self.actions(self._options, self.rows)[:, part].long()
            rows = self.rows[free & (free - 1) > 0]  # those with more than one choice
            rows = rows if len(rows) else self.rows
            centre, sample = rows.median(0).values, rows[torch.linspace(0, len(rows) - 1, 256).long()]
            x, *rest = sorted(varying, key=lambda entry: -self._sway(sample, entry, part))[:2]
            tag = "policy" + f"/{part}" * bool(part)
            if self.counts is None or not rest:
                figures[tag] = self._line(part, centre, x, axes[x], {"learned": self.actor, **others})
            if rest:
                figures[f"{tag}/map"] = self._map(part, centre, x, axes[x], rest[0], axes[rest[0]])
        return figures

    @torch.no_grad()
    def actions(self, actor: Actor, rows: Tensor) -> Tensor:
        """(n, parts), and NaN at a terminal state."""
        dynamics, rows = self.dynamics, rows.to(self.dynamics.problem.device)
        timed = dynamics.problem.horizon is not None
        paths = Paths(rows[:, : -1 if timed else None].to(self.dtype), rows[:, -1].long() if timed else None)
        ended = dynamics.terminal(paths.state)
        live = torch.ones_like(rows[:, 0], dtype=torch.bool) if ended is None else ~ended
        actions = rows.new_full((len(rows), len(self.parts)), torch.nan)
        if live.any():
            actions[live] = actor(paths.take(live)).double().reshape(-1, len(self.parts))
        return actions.cpu()

    def _made_up(self, actor: Actor, rows: Tensor) -> Tensor:
        """As `actions`, at states that may be impossible. A user's code need not take those, and they stay blank."""
        try:
            return self.actions(actor, rows)
        except Exception:
            if len(rows) == 1:
                return rows.new_full((1, len(self.parts)), torch.nan)
            return torch.cat([self._made_up(actor, half) for half in rows.tensor_split(2)])

    def _options(self, paths: Paths) -> Tensor:
        """Which choices each part has, as the bits of a number (n, parts). Later choices share the first 50 bits."""
        if (mask := self.dynamics.feasible(paths.state)) is None:
            return paths.state.new_zeros(len(paths.state), len(self.parts))
        return (mask * 2 ** (torch.arange(mask.shape[-1], device=mask.device) % 50)).sum(-1)

    def _sway(self, sample: Tensor, entry: int, part: int) -> float:
        """How much the action changes of its own accord when the states swap this entry among them."""
        swapped = sample.clone()
        swapped[:, entry] = sample[:, entry].roll(len(sample) // 2 + 1)
        change, forced = (
            (self._made_up(each, swapped) - self.actions(each, sample))[:, part].abs()
            for each in (self.actor, self._options)
        )
        change = change.where(forced == 0, 0.0).nan_to_num()
        return float((change if self.counts is None else change.sign()).mean())

    def _line(self, part: int, centre: Tensor, x: int, xs: Tensor, actors: Mapping[str, Actor]) -> Lines:
        rows = centre.repeat(len(xs), 1)
        rows[:, x] = xs
        whole = _whole(xs)
        points = xs.long().numpy() if whole else xs.numpy()
        series = [
            Series(
                name,
                points,
                self._made_up(actor, rows)[:, part].numpy(),
                "reference" if k else "steps" if whole else "line",
            )
            for k, (name, actor) in enumerate(actors.items())
        ]
        label = self.parts[part]
        if self.dynamics.problem.choice_labels and self.counts:
            key = ", ".join(f"{number} = {name}" for number, name in enumerate(self._choices(part)))
            label += f": {key}" * (len(key) <= 48)
        return Lines(self._title(centre, [x]), self.names[x], label, series)

    def _map(self, part: int, centre: Tensor, x: int, xs: Tensor, y: int, ys: Tensor) -> HeatMap:
        rows = centre.repeat(len(ys) * len(xs), 1)
        rows[:, [y, x]] = torch.cartesian_prod(ys, xs)
        values = self._made_up(self.actor, rows)[:, part].view(len(ys), len(xs)).numpy()
        return HeatMap(
            self._title(centre, [x, y]),
            self.names[x],
            self.names[y],
            values,
            self.parts[part],
            extent=(*_edges(xs), *_edges(ys)),
            categories=self._choices(part) if self.counts and self.counts[part] <= 8 else None,
        )

    def _choices(self, part: int) -> Sequence[str]:
        assert self.counts is not None
        labels = self.dynamics.problem.choice_labels
        return labels[part] if labels else [str(choice) for choice in range(self.counts[part])]

    def _title(self, centre: Tensor, shown: list[int]) -> str:
        fixed = ", ".join(f"{name} = {centre[k]:.3g}" for k, name in enumerate(self.names) if k not in shown)
        if not fixed:
            return "Policy"
        return f"Policy at {fixed}" if len(fixed) <= 48 else "Policy, the other entries at their medians"


def _rows(paths: Paths) -> Tensor:
    return torch.column_stack([part.double() for part in paths.arguments])


def _axis(values: Tensor) -> Tensor:
    """Evenly spaced over nearly all that was seen, and whole if that is."""
    low, high = np.quantile(values.numpy(), [0.001, 0.999], method="nearest").tolist()
    if _whole(values):
        return torch.arange(low, high + 1, 1 + (high - low) // _POINTS, dtype=torch.float64)
    return torch.linspace(low, high, _POINTS if high > low else 1, dtype=torch.float64)


def _edges(axis: Tensor) -> tuple[float, float]:
    half = float(axis[1] - axis[0]) / 2
    return float(axis[0]) - half, float(axis[-1]) + half


def _plain(column: Tensor) -> list[Cell]:
    return (column.long() if _whole(column) else column).tolist()


def _whole(values: Tensor) -> bool:
    """Beyond 2⁵³ every float is, and int64 may not hold it."""
    return bool(((values == values.round()) & (values.abs() < 2**53)).all())
