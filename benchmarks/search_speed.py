"""The share of policy search's time that goes to the environments, and its memory.

python -m benchmarks.search_speed
"""

import time

import gymnasium
from lightning.pytorch import Callback

from benchmarks.harness import Targets, measure_python
from benchmarks.search_quality import TASKS
from spsa_torch import fit


class Stopwatch:
    """The time and the number of the calls of some functions."""

    def __init__(self):
        self.seconds, self.calls = 0.0, 0

    def timed(self, function, clock=time.perf_counter):
        def call(argument):
            began = clock()
            outcome = function(argument)
            self.seconds += clock() - began
            self.calls += 1
            return outcome

        return call


def cost_of_timing(calls=10**5):
    """What a `Stopwatch` adds to a call: in all, and within the time that it reports."""
    watch, seconds = Stopwatch(), []
    for function in (abs, watch.timed(abs)):
        began = time.perf_counter()
        for _ in range(calls):
            function(0)
        seconds.append(time.perf_counter() - began)
    return (seconds[1] - seconds[0]) / calls, watch.seconds / calls


def share(task, seconds):
    """Of the training's wall time, with Lightning's part and the resets. The timing's own cost is taken out of both."""
    watch = Stopwatch()

    def make():
        env = gymnasium.make(task)
        env.step = watch.timed(env.step)
        return env

    class Clock(Callback):
        def on_train_start(self, *_):
            watch.seconds, watch.calls, self.began = 0.0, 0, time.perf_counter()

        def on_train_end(self, *_):
            self.whole, self.steps, self.calls = time.perf_counter() - self.began, watch.seconds, watch.calls

    clock, settings = Clock(), {"options": {"workers": 1}, "score_budget": 100, "progress": False}
    fit(make, seconds=seconds, callbacks=[clock], **settings)
    added, within = cost_of_timing()
    return (clock.steps - within * clock.calls) / (clock.whole - added * clock.calls)


def peak_megabytes(budget):
    code = f"import spsa_torch; spsa_torch.fit('gym:MountainCarContinuous-v0', budget={budget}, score_budget=100)"
    return measure_python(["-c", code])[1]


def main():
    targets = Targets()
    for task, (seconds, _) in TASKS.items():
        targets.at_least(f"{task}: the share of the time in step", 100 * share(task, seconds), 70, "%")
    targets.at_most(
        "Peak memory at 10⁶ steps, over that at 10⁵", peak_megabytes(1e6) / peak_megabytes(1e5), 1.02
    )
    targets.finish()


if __name__ == "__main__":
    main()
