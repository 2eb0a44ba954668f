"""The share of policy search's time that goes to the environments, and its memory.

python -m benchmarks.search_speed
"""

import time

import gymnasium

from benchmarks.harness import Targets, measure_python
from benchmarks.search_quality import TASKS
from spsa_torch import fit

SECONDS = 6


class Timed(gymnasium.Wrapper):
    seconds = 0.0

    def step(self, action):
        began = time.perf_counter()
        outcome = self.env.step(action)
        Timed.seconds += time.perf_counter() - began
        return outcome


def share(task):
    """Of the training's wall time, with Lightning's part. The timer's own cost counts against it."""
    from lightning.pytorch import Callback

    class Clock(Callback):
        def on_train_start(self, *_):
            Timed.seconds, self.began = 0.0, time.perf_counter()

        def on_train_end(self, *_):
            self.share = Timed.seconds / (time.perf_counter() - self.began)

    clock, settings = Clock(), {"options": {"workers": 1}, "score_budget": 100, "progress": False}
    fit(lambda: Timed(gymnasium.make(task)), seconds=SECONDS, callbacks=[clock], **settings)
    return clock.share


def peak_megabytes(budget):
    code = f"import spsa_torch; spsa_torch.fit('gym:MountainCarContinuous-v0', budget={budget}, score_budget=100)"
    return measure_python(["-c", code])[1]


def main():
    targets = Targets()
    for task in TASKS:
        targets.at_least(f"{task}: the share of the time in step", 100 * share(task), 70, "%")
    targets.at_most(
        "Peak memory at 10⁶ steps, over that at 10⁵", peak_megabytes(1e6) / peak_megabytes(1e5), 1.02
    )
    targets.finish()


if __name__ == "__main__":
    main()
