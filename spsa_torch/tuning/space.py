"""Named parameters as one vector.

A *point* holds the values that the function gets, one after another. Its *coordinates*, in which the search moves, are
the same but for the logarithms of the entries on a log scale.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spsa_torch._errors import InputError, unknown
from spsa_torch.optim import Box, Integers, Simplex
from spsa_torch.tuning.parameters import Inequality, LogScale, Shares, as_numbers
from spsa_torch.tuning.polytope import Polytope

_MOST_SWAPS = 40  # whole entries; with more, the pairs of them are too many to list


class Variable(NamedTuple):
    """One named parameter."""

    name: str
    low: np.ndarray
    high: np.ndarray
    entries: slice
    whole: bool
    log: bool
    shares: bool

    def data(self) -> dict[str, Any]:
        """As a YAML file gives it."""
        if self.shares:
            return {"shares": self.low.size}
        flags = {flag: True for flag in ("whole", "log") if getattr(self, flag)}
        return _finite_bounds(self.low, self.high) | flags

    def labels(self) -> list[str]:
        indices = np.ndindex(self.low.shape)
        return [f"{self.name}[{', '.join(map(str, index))}]" if index else self.name for index in indices]


class Space:
    def __init__(self, ranges: Any, start: Any = None, inequalities: Any = None) -> None:
        if not isinstance(ranges, Mapping) or not ranges:
            raise InputError(
                f"space must map each parameter's name to its range, such as Box(0, 1); got {ranges!r}"
            )
        start = {} if start is None else start
        if not isinstance(start, Mapping):
            raise InputError(f"start must map parameters' names to their values, got {start!r}")
        self.variables: dict[str, Variable] = {}
        self.size = 0
        for name, allowed in ranges.items():
            self.variables[name] = variable = _variable(name, allowed, start.get(name), self.size)
            self.size = variable.entries.stop
        self.low, self.high, self.whole, self.log = map(self._flat, ("low", "high", "whole", "log"))
        if (self.low == self.high).all():
            raise InputError("there is nothing to tune: the bounds of every parameter are equal")
        self.labels = [label for variable in self.variables.values() for label in variable.labels()]
        self.inequalities = _listed(inequalities)
        self.polytope = self._polytope()
        guess, given = self._guess(start)
        self._sizes = np.ones(self.size)
        for variable in self.variables.values():
            self._sizes[variable.entries] = np.abs(guess[variable.entries]).max() or 1.0
        widths = self.coordinates(self.high) - self.coordinates(self.low)
        self.units = np.where(np.isfinite(widths), widths, self._sizes)
        """The extent of each coordinate: the distance between its bounds, or else the size of its start."""
        self.start = self._feasible_start(guess, given)

    def named(self, point: np.ndarray) -> dict[str, Any]:
        """What the function gets: Python's numbers, and new arrays."""
        values = {}
        for name, variable in self.variables.items():
            array = point[variable.entries].astype(np.int64 if variable.whole else np.float64)
            values[name] = array.reshape(variable.low.shape) if variable.low.ndim else array.item()
        return values

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        return np.log(points, out=points.copy(), where=self.log)

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        """Within the bounds, but not yet rounded."""
        return np.clip(np.exp(coordinates, out=coordinates.copy(), where=self.log), self.low, self.high)

    def feasible(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """A point near `point` that may be called, and the distance to the inequalities in `units`."""
        if not self.inequalities:
            point = np.where(self.whole, point.round(), point)
            for variable in self.variables.values():
                if variable.shares:
                    point[variable.entries] /= point[variable.entries].sum()
            return point, 0.0
        units = self._units_at(point)
        real = self.polytope.project(point, units)
        rounded = None if real is None else self.polytope.rounded(real, units)
        # Then the solvers have failed, for the start shows that there is such a point.
        if real is None or rounded is None:
            real = rounded = self.start
        return rounded, float(np.linalg.norm((real - point)[units > 0] / units[units > 0]))

    def middle(self, points: list[np.ndarray]) -> np.ndarray:
        """A point that may be called, amid `points`."""
        return self.feasible(self.points(self.coordinates(np.array(points)).mean(0)))[0]

    def neighbours(self, point: np.ndarray) -> np.ndarray:
        """The feasible points with one whole entry changed by one, and then those with one raised and one lowered."""
        steps = np.eye(self.size)[self.whole]
        moves = [steps, -steps]
        if len(steps) <= _MOST_SWAPS:
            moves.append((steps[:, None] - steps)[~np.eye(len(steps), dtype=bool)])
        points = point + np.vstack(moves)
        return points[self.polytope.holds(points)]

    def data(self) -> dict[str, Any]:
        """As a YAML file gives it."""
        start = {name: np.asarray(value).tolist() for name, value in self.named(self.start).items()}
        inequalities = [
            {"weights": {name: weight.tolist() for name, weight in inequality.weights.items()}}
            | _finite_bounds(np.array(inequality.low), np.array(inequality.high))
            for inequality in self.inequalities
        ]
        ranges = {name: variable.data() for name, variable in self.variables.items()}
        return {"space": ranges, "start": start, "inequalities": inequalities}

    def _flat(self, field: str) -> np.ndarray:
        parts = (np.broadcast_to(getattr(each, field), each.low.shape) for each in self.variables.values())
        return np.concatenate([part.ravel() for part in parts])

    def _units_at(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.log, self.units * point, self.units)

    def _spread(self, name: Any, value: Any, where: str) -> tuple[Variable, np.ndarray]:
        """A parameter, and a number for each of its entries."""
        if name not in self.variables:
            raise InputError(unknown(f"parameter in {where}", name, self.variables))
        variable, array = self.variables[name], as_numbers(value, f"{name!r} in {where}")
        if array.ndim and array.shape != variable.low.shape:
            raise InputError(
                f"{name!r} has shape {array.shape} in {where}, but its bounds have shape {variable.low.shape}"
            )
        return variable, np.broadcast_to(array, variable.low.shape).ravel()

    def _row(self, weights: Mapping[str, Any]) -> np.ndarray:
        row = np.zeros(self.size)
        for name, weight in weights.items():
            variable, row_part = self._spread(name, weight, "an inequality")
            row[variable.entries] = row_part
        return row

    def _polytope(self) -> Polytope:
        sums = [Inequality({name: 1}, low=1, high=1) for name, each in self.variables.items() if each.shares]
        sides = [
            (sign * self._row(inequality.weights), sign * end, inequality.low == inequality.high)
            for inequality in self.inequalities + sums
            for sign, end in ((1, inequality.high), (-1, inequality.low))
            if math.isfinite(end)
        ]
        rows, limits, equal = (np.array([side[k] for side in sides]) for k in range(3))
        return Polytope(
            self.low, self.high, self.whole, rows.reshape(-1, self.size), limits, equal.astype(bool)
        )

    def _guess(self, start: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The start before the inequalities are heeded, and a mask of the entries that the user gave."""
        with np.errstate(invalid="ignore"):
            middle = self.coordinates(self.low) / 2 + self.coordinates(self.high) / 2
        point, given = self.points(middle), np.zeros(self.size, bool)
        point = np.where(self.whole, point.round(), point)
        for name, value in start.items():
            variable, values = self._spread(name, value, "start")
            _check_start(variable, values)
            point[variable.entries], given[variable.entries] = values, True
        for name, variable in self.variables.items():
            if not np.isfinite(point[variable.entries]).all():
                raise InputError(
                    f"{name!r} needs a start, since its bounds are not finite and so have no middle"
                )
            if variable.shares:
                point[variable.entries] /= point[variable.entries].sum()
        return point, given

    def _feasible_start(self, guess: np.ndarray, given: np.ndarray) -> np.ndarray:
        # A start that is written as lying on a face may miss it by a rounding error.
        if (self.polytope.excess(guess) <= self.polytope.rounding(guess)).all():
            given = np.zeros_like(given)
        units = np.where(given, 0.0, self._units_at(guess))
        real = self.polytope.project(guess, units)
        if real is not None and (point := self.polytope.rounded(real, units)) is not None:
            return point
        if not given.any():
            raise InputError(f"no point within the bounds meets {' and '.join(map(repr, self.inequalities))}")
        totals = ((each, self._row(each.weights) @ guess) for each in self.inequalities)
        broken, total = next((each, total) for each, total in totals if not each.low <= total <= each.high)
        raise InputError(f"the start breaks {broken}: its sum is {total:.15g}")


def _variable(name: Any, allowed: Any, start: Any, first: int) -> Variable:
    if not isinstance(name, str) or not name:
        raise InputError(f"a parameter's name must be text, got {name!r}")
    if isinstance(allowed, Simplex):
        if np.ndim(start) != 1:
            raise InputError(f"Simplex() does not say how many shares {name!r} has: use Shares(count)")
        allowed = Shares(len(start))
    low: np.ndarray
    high: np.ndarray
    if isinstance(allowed, Shares):
        low, high = np.zeros(allowed.count), np.ones(allowed.count)
    elif isinstance(allowed, Box | LogScale):
        low, high = as_numbers(allowed.low, "low"), as_numbers(allowed.high, "high")
        if not low.ndim and start is not None:  # bounds that are numbers hold for every entry of the start
            shape = as_numbers(start, f"{name!r} in start").shape
            low, high = np.full(shape, low), np.full(shape, high)
    else:
        raise InputError(
            f"the range of {name!r} must be a Box, Integers, LogScale or Shares, got {allowed!r}"
        )
    if not low.size:
        raise InputError(f"{name!r} has no entries")
    log = isinstance(allowed, LogScale)
    whole = isinstance(allowed, Integers) or (log and allowed.whole)
    return Variable(name, low, high, slice(first, first + low.size), whole, log, isinstance(allowed, Shares))


def _check_start(variable: Variable, values: np.ndarray) -> None:
    for label, value, low, high in zip(
        variable.labels(), values, variable.low.flat, variable.high.flat, strict=True
    ):
        if not (low <= value <= high and math.isfinite(value)):
            raise InputError(
                f"the start of {label!r} is {value:.15g}, outside its bounds {low:.15g} and {high:.15g}"
            )
        if variable.whole and value % 1:
            raise InputError(f"the start of {label!r} is {value:.15g}, which is not a whole number")
    if variable.shares and abs(values.sum() - 1) > 1e-5:
        raise InputError(
            f"the start of {variable.name!r} must sum to one, and it sums to {values.sum():.15g}"
        )


def _listed(inequalities: Any) -> list[Inequality]:
    listed = [inequalities] if isinstance(inequalities, Inequality) else inequalities or []
    if not isinstance(listed, Sequence) or not all(isinstance(each, Inequality) for each in listed):
        raise InputError(
            f"inequalities must be a list such as [Inequality({{'a': 1, 'b': 2}}, high=10)], got {inequalities!r}"
        )
    return list(listed)


def _finite_bounds(low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
    """A side that is open altogether is left out, unless it alone gives the shape."""
    sides = {side: end.tolist() for side, end in (("low", low), ("high", high)) if np.isfinite(end).any()}
    return sides or ({"low": low.tolist()} if low.ndim else {})
