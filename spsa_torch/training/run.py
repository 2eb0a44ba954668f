"""A problem, its method and its scorer, with what has happened to them so far."""

import contextlib
import copy
import dataclasses
import functools
import math
import pkgutil
import time
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from spsa_torch import config
from spsa_torch._errors import InputError
from spsa_torch.algorithms.base import UNLIMITED, Algorithm
from spsa_torch.config.schema import Config
from spsa_torch.interfaces.problem import Problem
from spsa_torch.optim._threads import torch_threads
from spsa_torch.policies.base import Policy
from spsa_torch.problems import building
from spsa_torch.reporting.curves import History
from spsa_torch.reporting.strict_json import finite
from spsa_torch.runtime.folder import CHECKPOINT, CONFIG, RESULT
from spsa_torch.scoring.base import Optimum, Score, Scorer
from spsa_torch.scoring.gradcheck.base import GradientCheck
from spsa_torch.training import behaviour, checkpoints, methods, verdicts
from spsa_torch.training.checkpoints import Checkpoint
from spsa_torch.training.result import Result, Status, relative_gap

# After Ctrl-C, scoring gets the transitions that training simulates in this time.
_HURRIED_SECONDS = 0.1
_LEAST_SCORE_BUDGET = 100


def one_thread() -> "contextlib._GeneratorContextManager[None]":
    """Small tensors run fastest so, and sums come out the same on any number of cores."""
    return torch_threads(1)


class Run:
    def __init__(self, settings: Config, problem: Problem | None = None, allow_import: bool = False) -> None:
        if settings.seeds is not None:
            raise InputError(
                f"the config asks for {settings.seeds} seeds, which only the train command can run"
            )
        self.problem = building.build(settings, allow_import) if problem is None else problem
        family = methods.admit(self.problem, settings)
        self.fingerprint = building.fingerprint(self.problem)
        method = family.algorithms[settings.algorithm_name]
        kind = pkgutil.resolve_name(method.target)
        build = functools.partial(kind, self.problem, settings.algorithm, settings.seed)
        only_time = settings.budget is None and settings.seconds is not None
        self.algorithm: Algorithm = build(UNLIMITED if only_time and kind.follows_clock else settings.budget)
        self.scorer: Scorer = methods.scorer_class(self.problem, family)(
            self.problem, settings.seed, self.algorithm.exploration
        )
        self.scorer.gap_advice = self.algorithm.gap_advice or self.scorer.gap_advice
        self.problem_notes = self.scorer.check_problem(self.algorithm.common_random_numbers)
        if settings.budget is None and settings.seconds is not None and not kind.follows_clock:
            self.algorithm = build(pilot_budget(self.algorithm, settings.seconds))
        self.scorer.adopt(self.algorithm.policy())
        self.gradient_check: GradientCheck = pkgutil.resolve_name(method.gradcheck)(
            self.algorithm, self.scorer
        )
        self.planned, self.first_budget = self._with_budget(settings), self.algorithm.budget
        self.behaviour = behaviour.observe(self.problem)
        self.start: Policy | None = None
        self.keeps_start = self.start_imitated = False
        self.interruptible = True
        """Whether a signal may end a step at any point. It may not if other ranks take part in it."""
        self.history: History = []
        self.seconds = 0.0

    @classmethod
    def begin(
        cls,
        settings: Config,
        problem: Problem | None = None,
        allow_import: bool = False,
        start: Callable[..., Any] | None = None,
    ) -> Self:
        """A new run, from the rule `start` or from the policy that the config names, if any."""
        run = cls(settings, problem, allow_import)
        if start is None and settings.start is not None:
            start = checkpoints.load_policy(settings.start)
        if start is not None:
            run.start = run.algorithm.start_from(start)
            if run.start is None:
                run.start, run.start_imitated = run.algorithm.policy(), run.algorithm.imitates_start
                run.scorer.add_baseline("start", start)
        return run

    @classmethod
    def resume(
        cls,
        folder: Path,
        changes: Mapping[str, Any],
        problem: Problem | None = None,
        allow_import: bool = False,
        start: Callable[..., Any] | None = None,
    ) -> Self:
        """The run in `folder`, where its checkpoint left it. `changes` may hold the keys of `config.CHANGEABLE`."""
        changes = config.checked_changes(changes)
        if not (folder / CHECKPOINT).exists() and not (folder / RESULT).exists():  # stopped while starting
            return cls.begin(config.load(folder / CONFIG, changes), problem, allow_import, start)
        checkpoint = checkpoints.read(folder)
        planned = config.validate(checkpoint.config)
        written = config.load(folder / CONFIG) if (folder / CONFIG).exists() else planned
        if not written.same_run(planned):
            raise InputError(
                f"{folder / CONFIG} has been edited since the run began: undo that, or start a new run from it"
            )
        if (
            written.budget not in (None, planned.budget) and (written.budget or 0) > checkpoint.budget
        ):  # raised in the file
            changes.setdefault("budget", written.budget)
        if (written.seconds or 0) > (planned.seconds or math.inf):
            changes.setdefault("seconds", written.seconds)
        settings = {key: changes.get(key, getattr(written, key)) for key in ("device", "score_budget")}
        if problem is not None and building.fingerprint(problem) != checkpoint.fingerprint:
            problem = building.read_as_stored(problem, planned)
        run = cls(dataclasses.replace(planned, **settings), problem, allow_import)
        run.require_same_problem(checkpoint, folder)
        run.algorithm.before_restoring(checkpoint.algorithm, start)
        try:
            run.restore(checkpoint)
        except (RuntimeError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{folder / CHECKPOINT} does not fit the problem and the method that it names"
            ) from None
        run._set_limits(changes.get("budget"), changes.get("seconds"))
        return run

    def require_same_problem(self, checkpoint: Checkpoint, folder: Path) -> None:
        if self.fingerprint != checkpoint.fingerprint or behaviour.has_changed(
            self.problem, checkpoint.behaviour, self.behaviour
        ):
            raise InputError(
                f"the problem has changed since the run in {folder} began: restore it, or start a new run"
            )

    def _set_limits(self, budget: int | None, seconds: float | None) -> None:
        """A new limit that comes alone replaces both of the old ones, as it would in a new run."""
        algorithm = self.algorithm
        if budget in (None, algorithm.budget) and seconds in (None, self.planned.seconds):
            return
        if budget is not None and budget < algorithm.transitions:
            raise InputError(
                f"the run has already simulated {algorithm.transitions} transitions, "
                f"more than a budget of {budget}"
            )
        if seconds is not None and seconds < min(self.seconds, self.planned.seconds or math.inf):
            raise InputError(
                f"the run has already trained for {self.seconds:.1f} s, more than a limit of {seconds:g} s"
            )
        if budget is None and algorithm.follows_clock:
            budget = UNLIMITED
        elif budget is None and seconds is not None and self.seconds:
            budget = int(algorithm.transitions * max(seconds / self.seconds, 1))
        first_budget = self.first_budget if algorithm.open_ended else self.planned.budget
        algorithm.set_budget(budget or algorithm.budget)
        if first_budget is None and seconds is None:  # the method was built without a limit on its budget
            first_budget = UNLIMITED
        self.planned = dataclasses.replace(self.planned, budget=first_budget, seconds=seconds)
        self.spend(0.0)

    def spend(self, seconds: float) -> None:
        """Count this much training time."""
        self.seconds += seconds
        limit = self.planned.seconds
        vars(self.algorithm)["time_share"] = self.seconds / limit if limit else 0.0

    @property
    def config(self) -> Config:
        return self._with_budget(self.planned)

    def _with_budget(self, settings: Config) -> Config:
        budget = self.algorithm.budget
        return dataclasses.replace(
            settings, budget=None if budget == UNLIMITED or self.algorithm.open_ended else budget
        )

    @property
    def status(self) -> Status:
        """If it were to stop now."""
        if self.algorithm.converged:
            return "converged"
        return "finished" if self.algorithm.finished else "interrupted"

    @cached_property
    def optimum(self) -> Optimum | None:
        return self.scorer.optimum()

    def cost(self) -> float | None:
        """Of the current policy, for the learning curve."""
        cost = self.scorer.cost(self.algorithm.policy())
        return self.algorithm.observed_cost() if cost is None else cost

    def policy(self) -> Policy:
        """What the run would hand over now."""
        return self.start if self.keeps_start and self.start is not None else self.algorithm.policy()

    def _affordable(self, budget: int) -> int:
        """For a score or an estimate. Under a time limit, at most what training simulates in that time, or a second."""
        if self.planned.seconds and self.seconds:
            speed = self.algorithm.transitions / self.seconds
            budget = min(budget, max(int(speed * max(self.planned.seconds, 1)), _LEAST_SCORE_BUDGET))
        return self.planned.score_budget or budget

    def compare_with_start(self) -> None:
        """Once training has ended: keep the start, unless fresh simulation shows the learned policy to be better."""
        if self.start is not None:
            budget = self._affordable(self.scorer.default_budget(self.algorithm.transitions))
            savings = self.scorer.savings(self.algorithm.policy(), self.start, budget)
            self.keeps_start = savings is not None and not verdicts.proves_better(savings)

    def score(self, hurry: bool = False) -> Score:
        """Of the current policy, with what the problem's check and the method have to add."""
        algorithm, scorer = self.algorithm, self.scorer
        own = algorithm.diagnostics()
        budget = self._affordable(scorer.default_budget(algorithm.transitions))
        if hurry:
            budget = min(budget, int(_HURRIED_SECONDS * algorithm.transitions / (self.seconds or math.inf)))
        score = scorer.score(self.policy(), max(budget, _LEAST_SCORE_BUDGET))
        if self.keeps_start:  # what the method says is about another policy
            kept = verdicts.kept_notes(self.start_imitated, score.notes)
            return dataclasses.replace(score, notes=self.problem_notes + kept)
        notes = self.problem_notes + own.notes + score.notes + scorer.check_estimates(own.metrics, score)
        notes += own.notes_on_rare_losses if score.rare_losses else []
        return dataclasses.replace(score, metrics=own.metrics | score.metrics, notes=notes)

    def checkpoint(self) -> Checkpoint:
        algorithm = self.algorithm
        policy = checkpoints.pack_policy(self.policy())
        return Checkpoint(
            self.planned.data(),
            algorithm.budget,
            self.fingerprint,
            algorithm.state_dict(),
            policy,
            self.history,
            self.seconds,
            self.behaviour,
            None if self.start is None else checkpoints.pack_policy(self.start),
            self.start_imitated,
        )

    def restore(self, checkpoint: Checkpoint) -> None:
        self.algorithm.load_state_dict(checkpoint.algorithm)
        self.algorithm.budget, self.history, self.seconds = (
            checkpoint.budget,
            checkpoint.history,
            checkpoint.seconds,
        )
        self.behaviour = checkpoint.behaviour | self.behaviour
        if self.start is None and checkpoint.start is not None:
            start = checkpoints.unpack_policy(checkpoint.start).usable_like(self.algorithm.policy())
            self.start = start.on(self.problem).to(self.planned.device)
            self.start_imitated = checkpoint.start_imitated
        self.spend(0.0)

    def warm_up(self) -> None:
        """Take one step and undo it, so that compiling its kernels does not count as training."""
        state = copy.deepcopy(self.algorithm.state_dict())
        self.algorithm.step()
        self.algorithm.load_state_dict(state)

    def result(self, status: Status, notes: list[str]) -> Result:
        """A run that has not come to its end is scored in a hurry, and its gap is not estimated."""
        ended = status in ("finished", "converged")
        self.scorer.hurried = status == "interrupted"
        algorithm, score = self.algorithm, self.score(hurry=self.scorer.hurried)
        optimum = min(filter(None, (self.optimum, score.optimum)), key=lambda each: each.cost, default=None)
        policy, values = self.policy(), algorithm.values()
        gap, estimated_gap = relative_gap(score.cost, optimum.cost if optimum else None), None
        notes = notes + score.notes
        if ended and math.isfinite(score.cost):
            budget = self._affordable(self.scorer.gap_budget(algorithm.transitions, algorithm.reviewed))
            if self.planned.score_budget is None:
                self.scorer.training = int(algorithm.transitions), int(algorithm.updates)
            estimated_gap = self.scorer.estimate_gap(policy, budget)
            if optimum != Optimum(score.cost, "exact"):  # at an optimum of zero, `gap` cannot show this
                notes += verdicts.gap_notes(self.scorer, estimated_gap, gap, optimum)
        listed = self.scorer.listed_states
        return Result(
            seed=self.planned.seed,
            status=status,
            updates=int(algorithm.updates),
            transitions=int(algorithm.transitions),
            seconds=self.seconds,
            cost=finite(score.cost),
            cost_method="exact" if score.interval is None else "simulated",
            cost_interval=None if score.interval is None else finite(score.interval),
            optimum=optimum.cost if optimum else None,
            optimum_method=optimum.method if optimum else None,
            gap=gap,
            estimated_gap=finite(estimated_gap),
            metrics=finite(score.metrics),
            notes=notes,
            policy=policy.table()[:listed],
            values=None if values is None else values.tolist()[:listed],
            policy_module=policy,
        )


def pilot_budget(algorithm: Algorithm, seconds: float) -> int:
    """The budget that fills nine tenths of `seconds`, at the speed of a short run of `algorithm`."""
    algorithm.step()  # compiles its kernels
    first, began, spent = algorithm.transitions, time.perf_counter(), 0.0
    while not spent or (spent < min(seconds / 20, 1.0) and not algorithm.finished):
        algorithm.step()
        spent = time.perf_counter() - began
    return max(int(0.9 * seconds * (algorithm.transitions - first) / spent), first)
