"""A simulator with faults to order, for configs to name."""

import os
import signal
import traceback
from pathlib import Path

import torch

from tests.tabular import Repair

FAULTY = f"{Path(__file__).resolve()}:Faulty"


def monitoring():
    """Whether the caller works for the learning curve, whose calls of a simulator depend on the clock."""
    return any(frame.f_code.co_name == "on_train_batch_end" for frame, _ in traceback.walk_stack(None))


class Faulty(Repair):
    """After `after` calls in training, a process on the rank `rank` does what the file `orders` says, if it exists.

    The fault lies outside the config, so that a run can be resumed without it.
    """

    def __init__(self, orders, after=60, rank="0"):
        super().__init__()
        self.orders, self.calls_left, self.rank = Path(orders), after, str(rank)

    def sample(self, state, action, draws, generator, common):
        transitions = super().sample(state, action, draws, generator, common)
        if monitoring():
            return transitions
        self.calls_left -= 1
        if self.calls_left == 0 and os.environ.get("RANK", "0") == self.rank and self.orders.exists():
            order = self.orders.read_text()
            if order.endswith(" once"):
                try:
                    self.orders.unlink()
                except FileNotFoundError:  # another process came first
                    return transitions
            name = order.split()[0]
            if name == "raise":
                raise ZeroDivisionError("a bug in the simulator")
            if name == "nan":
                transitions.cost[:] = torch.nan
            else:
                os.kill(os.getppid() if "parent" in order else os.getpid(), signal.Signals[name])
        return transitions


def faulty_config(folder, order=None, **arguments):
    """The arguments of a command that trains `Faulty`, and the file of its orders."""
    orders = folder / "orders"
    if order is not None:
        orders.write_text(order)
    flags = [word for name, value in arguments.items() for word in (f"--problem.{name}", value)]
    return [
        "--problem.name",
        FAULTY,
        "--problem.orders",
        orders,
        *flags,
        "--budget",
        "8e4",
        "--allow-import",
    ], orders
