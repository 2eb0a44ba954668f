"""Costs of several rules on common random numbers, and their paired differences."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from spsa_torch._errors import InputError, unknown
from spsa_torch.reporting.figures import Cell, Estimate, Table
from spsa_torch.reporting.intervals import Interval, lengthened_interval, skewness
from spsa_torch.reporting.pages import show
from spsa_torch.scoring.base import Score


@dataclass(frozen=True)
class PathCosts:
    """A rule's cost as each of some independent paths sees it. Path k of another rule had the same random numbers.

    A single value is not simulated: it is an exact cost, or an infinity where the rule has no finite one.
    """

    values: np.ndarray
    notes: list[str] = field(default_factory=list)

    @classmethod
    def single(cls, cost: float, *notes: str) -> "PathCosts":
        return cls(np.array([cost]), list(notes))

    @property
    def rare_losses(self) -> bool:
        """Whether a few paths cost far more than the rest. A loss that strikes one in 30 has a skewness of 5."""
        return len(self.values) > 1 and skewness(self.values) > min(math.sqrt(len(self.values)) / 2, 5.0)

    def score(self) -> Score:
        notes = list(self.notes)
        if len(self.values) > 1 and np.ptp(self.values) <= 1e-12 * np.abs(self.values).max():
            notes.append(
                f"All {len(self.values):,} paths cost the same. Unless nothing is random, the interval misses "
                f"events that are too rare for this budget."
            )
        elif _too_skewed(self.values):
            notes.append(
                f"A few of the {len(self.values):,} paths cost far more, or less, than the rest. With so heavy a tail "
                f"the interval may be too narrow: raise the budget."
            )
        return Score(*lengthened_interval(self.values), notes=notes, rare_losses=self.rare_losses)


class Comparison(Mapping[str, Score]):
    """What `compare` returns: each rule's score by its name, and the differences between rules. It prints as a table.

    >>> table = Comparison({"old": PathCosts.single(5.0), "new": PathCosts.single(4.5)})
    >>> table["new"].cost, table.difference("new", "old")
    (4.5, (-0.5, (-0.5, -0.5)))
    """

    def __init__(self, samples: Mapping[str, PathCosts]) -> None:
        self._samples = dict(samples)
        self._scores = {name: sample.score() for name, sample in samples.items()}

    def __getitem__(self, name: str) -> Score:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def difference(self, first: str, second: str) -> tuple[float, Interval]:
        """The cost of `first` less that of `second`, with its paired 95% interval."""
        for name in (first, second):
            if name not in self._samples:
                raise InputError(unknown("rule", name, self._samples))
        with np.errstate(invalid="ignore"):
            differences = self._samples[first].values - self._samples[second].values
        return lengthened_interval(differences if np.isfinite(differences).all() else differences[:1])

    def table(self) -> Table:
        """Each rule's cost, and how much more that is than the first rule's."""
        first, rows = next(iter(self)), list[list[Cell]]()
        for name, score in self.items():
            cost = Estimate(score.cost, score.interval)
            row: list[Cell] = [name, cost if math.isfinite(score.cost) else "no finite cost", None, None]
            if name != first and math.isfinite((difference := self.difference(name, first))[0]):
                base = abs(self[first].cost)
                row[2:] = Estimate(*difference), f"{difference[0] / base:+.2%}" if base else None
            rows.append(row)
        columns = ["rule", "cost", f"more than {first}", "as a share"]
        return Table(columns, rows) if len(rows) > 1 else Table(columns[:2], [rows[0][:2]])

    def remarks(self) -> list[str]:
        """The rules' notes, each once, after the names that it holds for."""
        names: dict[str, list[str]] = {}
        for name, score in self.items():
            for note in score.notes:
                names.setdefault(note, []).append(name)
        return [f"{', '.join(each)}: {note}" for note, each in names.items()]

    def __repr__(self) -> str:
        table = self.table()
        cells = [list(table.columns), *([show(cell) for cell in row] for row in table.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join(lines + self.remarks())


def _too_skewed(values: np.ndarray) -> bool:
    """Cochran's rule: a mean is near enough to normal once the count exceeds 25 times the squared skewness."""
    return len(values) > 1 and 25 * skewness(values) ** 2 > len(values)
