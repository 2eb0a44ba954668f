"""What the phases of a run call the function through: seeds, the journal, failures and requests to stop.

The phases are deterministic given the calls' outputs. So a run is resumed by running them again from their
beginning, while the journal answers the calls that it holds.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spsa_torch._errors import InputError
from spsa_torch.runtime.callers import Caller, Ending
from spsa_torch.runtime.signals import StopRequest
from spsa_torch.tuning.goal import Goal, Outputs, as_outputs
from spsa_torch.tuning.journal import Call, Journal, Leg
from spsa_torch.tuning.pace import Pace
from spsa_torch.tuning.space import Space

# So many failures in a row, on so many seeds, stop the run. One bad seed alone can fail a whole batch.
_FAILURES, _FAILED_SEEDS = 20, 3
_BAD_LUCK = 1e-5  # a chance of so many bad seeds in a row, above which the run goes on
SMALLEST_BUDGET = 20
_REPLANNING = 0.05  # of the calls that are left: the least change of the budget that the pace brings about
OUT_OF_TIME = "out of time"


class StoppedError(Exception):
    """The run is to end before its budget is spent. The argument is its status."""


class OutOfCallsError(Exception):
    """The calls that are left are needed for the scoring, as after a limit on the time has cut the budget."""


class ReplayError(Exception):
    """The phases ask for another call than the journal holds, as after an upgrade or on another kind of machine."""


class FailedCallsError(RuntimeError):
    """Many calls in a row have failed."""


def simulate(
    function: Callable[..., Any], objective: str, parameters: dict[str, Any], seed: int
) -> Outputs | str:
    """What a worker does. Only numbers travel back, or else the type of what was returned."""
    value = function(parameters, seed)
    return as_outputs(value, objective) or type(value).__name__


class Experiment:
    """One leg of a run.

    Args:
        pace: cuts the budget to the calls that there is time for.
        should_stop: returns a status once the run is to stop. It is asked before each new call.
        observe: gets each batch once it is complete, and whether any of its calls was new.
    """

    def __init__(
        self,
        space: Space,
        goal: Goal,
        seed: int,
        leg: Leg,
        journal: Journal,
        caller: Caller,
        signals: StopRequest,
        pace: Pace,
        should_stop: Callable[[], str | None],
        observe: Callable[[list[Call], bool], None],
    ) -> None:
        self.space, self.goal, self.leg = space, goal, leg
        self.budget = leg.budget - leg.first
        self.calls: list[Call] = []
        self.best = leg.start
        """The answer if the run stopped now."""
        self.near_best: Sequence[Call] = ()
        """Calls at or around `best`."""
        self.shown_feasible = not goal.sides
        """Whether the calls that chose `best` show it to meet the constraints."""
        self.lowest: Call | None = None
        """The call with the least loss among those that kept within the constraints."""
        self.varying: set[str] = set()
        """The outputs that have been seen to differ between two calls at one point."""
        self.repeatable = True
        """False once a needed output has differed at one point and one seed."""
        self._scoring_cut = False
        state = np.random.SeedSequence(seed).generate_state(2)
        self.search_seed, self._seed_offset = int(state[0]) + leg.first, int(state[1])
        self._journal, self._caller, self._pace = journal, caller, pace
        self._signals, self._should_stop, self._observe = signals, should_stop, observe
        self._first_at: dict[bytes, Call] = {}
        self._ever_broken = np.zeros(len(goal.sides), bool)
        self._few_values: dict[str, set[float]] = {side.name: set() for side in goal.sides}  # up to three
        self._lowest_loss = math.inf
        self._failures: list[Call] = []  # in a row
        self._has_worked = any(call.outputs for call in journal.calls.values())

    @property
    def left(self) -> int:
        return self.budget - len(self.calls)

    @property
    def ran_out(self) -> bool:
        """Whether the time has allowed fewer calls than the budget."""
        return self._scoring_cut or self.leg.first + self.budget < self.leg.budget

    @property
    def scoring_calls(self) -> tuple[int, int]:
        """At the winner, and at the start."""
        if not self.varying and not self.has_noisy_constraint:
            return 2, 2
        count = int(min(500, max(0.06 * self.budget, min(30, 0.1 * self.budget), 3)))
        return count, max(3, min(2 * count // 3, 40))

    @property
    def spare(self) -> int:
        """The calls that are left before the scoring."""
        return max(0, self.left - sum(self.scoring_calls))

    @property
    def noisy(self) -> bool:
        return not self.varying.isdisjoint(self.goal.needed)

    @property
    def has_noisy_constraint(self) -> bool:
        """An output that has taken only one or two values may be a chance, whose other outcome is rare."""
        return any(len(values) < 3 or name in self.varying for name, values in self._few_values.items())

    @property
    def live_columns(self) -> np.ndarray:
        """A mask of the columns of `rows`, without the sides that only restate a range, as the 1 of Box(0.9, 1)."""
        return np.append(True, self._ever_broken | ~np.array(self.goal.may_be_range, bool))

    def was_called_at(self, point: np.ndarray) -> bool:
        return point.tobytes() in self._first_at

    def measure(self, phase: str, points: np.ndarray, streams: Sequence[int] | np.ndarray) -> list[Call]:
        """Call the function at each point. Calls with equal `streams`, which count from 0, share a new seed.

        If the time runs out during the scoring, it returns the calls that were made.
        """
        offset = self._seed_offset + self.leg.first + len(self.calls)
        return self.measure_on(phase, points, [_scramble(offset + int(stream)) for stream in streams])

    def measure_on(
        self, phase: str, points: np.ndarray, seeds: Sequence[int], may_fail: bool = False
    ) -> list[Call]:
        """As `measure`, on given seeds. Calls that `may_fail` lie beside one that has just worked, and stop nothing."""
        if not 0 < len(points) <= {"score": self.left, "check": self.left - 2}.get(phase, self.spare):
            raise OutOfCallsError
        first = self.leg.first + len(self.calls)
        batch = [
            Call(first + k, phase, seed, point + 0.0, None, None, 0.0)
            for k, (point, seed) in enumerate(zip(points, seeds, strict=True))
        ]
        held = self._journal.calls
        for call in batch:
            known = held.get(call.number, call)
            if known is not call and (known.seed != call.seed or not np.array_equal(known.point, call.point)):
                raise ReplayError
        new = [call for call in batch if call.number not in held]
        try:
            self._make(new)
        except StoppedError as stop:
            made = [call for call in batch if call.number in held]
            if stop.args[0] != OUT_OF_TIME or phase != "score" or len(made) < 4:
                raise
            batch, self._scoring_cut = made, True
        batch = [held[call.number] for call in batch]
        self.calls += batch
        for call in batch:
            self._take_note(call)
        if may_fail:
            self._failures.clear()
        if len(self._failures) >= _FAILURES and not self._may_be_bad_luck():
            self.give_up(self._failures, f"{len(self._failures)} calls in a row failed")
        self._observe(batch, bool(new))
        if phase != "score":
            self._plan(bool(new))
        return batch

    def compare(self, phase: str, points: np.ndarray, count: int) -> np.ndarray:
        """The losses (points, count) on common seeds. The points take turns, so one that fails makes no long row."""
        calls = self.measure(phase, np.tile(points, (count, 1)), np.repeat(np.arange(count), len(points)))
        return self.rows(calls)[:, 0].reshape(count, len(points)).T

    def rows(self, calls: Sequence[Call]) -> np.ndarray:
        """(calls, 1 + sides): the loss, and each constraint's excess. A failed call's row is NaN."""
        return np.array([self.goal.row(call.outputs) for call in calls]).reshape(-1, 1 + len(self.goal.sides))

    def give_up(self, failures: Sequence[Call], summary: str) -> None:
        """Raise the first of these failures. A resumed run makes them all again, for the cause may be mended."""
        self._journal.retract([call.number for call in failures])
        call = failures[0]
        raise FailedCallsError(
            f"{summary}. The first had the parameters {self.space.named(call.point)} "
            f"and the seed {call.seed}:\n{call.error}"
        )

    def _may_be_bad_luck(self) -> bool:
        """Whether the latest failures in a row have few seeds, given how often the calls before them failed."""
        seeds, earlier = len({call.seed for call in self._failures}), self.calls[: -len(self._failures)]
        rate = min((1 + sum(call.outputs is None for call in earlier)) / (2 + len(earlier)), 0.5)
        return seeds < _FAILED_SEEDS or (bool(earlier) and rate**seeds > _BAD_LUCK)

    def _plan(self, new: bool) -> None:
        """Fit the budget to the time. That depends on the clock, so the journal keeps each change for a replay."""
        first, plans = self.leg.first, self._journal.plans
        made = first + len(self.calls)
        if new and (affordable := self._pace.affordable(made)) is not None:
            budget = int(min(max(affordable, made + 6, first + SMALLEST_BUDGET), self.leg.budget))
            change = abs(budget - first - self.budget)
            if change > _REPLANNING * self.left or (change and budget == self.leg.budget):
                self._journal.plan(made, budget)
        self.budget = plans.get(made, first + self.budget) - first

    def _make(self, calls: list[Call]) -> None:
        """Once the run is to stop, no call starts, and those under way are waited for."""
        waiting = calls[::-1]
        under_way: dict[int, Call] = {}
        while waiting or under_way:
            status = self._should_stop()
            while waiting and not status and self._caller.room:
                call = waiting.pop()
                self._caller.submit(call.number, (self.space.named(call.point), call.seed))
                under_way[call.number] = call
            if not under_way:
                raise StoppedError(status)
            for number, ending in self._caller.collect():
                call = self._finished(under_way.pop(number), ending)
                # The signal may have reached a program that the function had started.
                if call.outputs is None and self._signals:
                    waiting.append(call)
                else:
                    self._journal.add(call)

    def _finished(self, call: Call, ending: Ending) -> Call:
        outputs, error = ending.value, ending.error
        if error is None and outputs == "NoneType":
            error = "the function returned None"
        elif error is None:
            error = (
                f"the function must return a number or a dict of numbers, and it returned a {outputs} with none"
                if isinstance(outputs, str)
                else self.goal.missing(outputs)
            )
            # A lone NaN is how a function reports a failure, like None. Anything else that is amiss at first is a slip.
            reported = isinstance(outputs, dict) and not any(map(math.isfinite, outputs.values()))
            if error is not None and not self._has_worked and not reported:
                raise InputError(error)
        if error is None:
            broken = [name for name in self.goal.needed if not math.isfinite(outputs[name])]
            error = f"its output {broken[0]!r} is {outputs[broken[0]]}" if broken else None
        self._has_worked |= error is None
        return call._replace(outputs=None if error else outputs, error=error, seconds=ending.seconds)

    def _take_note(self, call: Call) -> None:
        if call.outputs is None:
            self._failures.append(call)
            return
        self._failures.clear()
        loss, *excesses = self.goal.row(call.outputs)
        if excesses:
            self._ever_broken |= np.greater(excesses, 0)
        for name, values in self._few_values.items():
            if len(values) < 3:
                values.add(call.outputs[name])
        if max(excesses, default=0) <= 0 and loss < self._lowest_loss:
            self.lowest, self._lowest_loss = call, loss
        earlier = self._first_at.setdefault(call.point.tobytes(), call)
        if earlier is not call and earlier.outputs is not None:
            differing = {
                name
                for name, value in earlier.outputs.items()
                if abs(call.outputs.get(name, value) - value) > 1e-12 * abs(value)
            }
            self.varying |= differing
            self.repeatable &= earlier.seed != call.seed or differing.isdisjoint(self.goal.needed)


def _scramble(number: int) -> int:
    """A one-to-one map of the numbers below 2³¹, which any program takes for a seed. Neighbours land far apart."""
    for factor in (0x7FEB352D, 0x046CA68B):
        number = number * factor % 2**31
        number ^= number >> 15
    return number
