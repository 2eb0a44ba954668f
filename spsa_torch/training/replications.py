"""Independent seeds of one config, on all cores or on all ranks. Each is a whole run, in a folder of its own."""

import contextlib
import dataclasses
import functools
import json
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spsa_torch._errors import InputError, RankError
from spsa_torch.config import CHANGEABLE
from spsa_torch.config.schema import Config
from spsa_torch.reporting.curves import learning_curve
from spsa_torch.reporting.progress import progress_bar
from spsa_torch.runtime import folder
from spsa_torch.runtime.signals import StopRequest
from spsa_torch.runtime.workers import Work, work_apart
from spsa_torch.training import checkpoints
from spsa_torch.training.callbacks import Share
from spsa_torch.training.run import Run, one_thread
from spsa_torch.training.summary import Replication
from spsa_torch.training.trainer import train

if TYPE_CHECKING:
    from spsa_torch.runtime.cluster import Cluster


def replicate(
    settings: Config, home: Path, allow_import: bool, stop: StopRequest, cluster: "Cluster | None"
) -> list[Replication]:
    """Bring every seed to its end, from wherever its folder has got to. Returns them in order."""
    seeds = range(settings.seed, settings.seed + (settings.seeds or 1))
    work = functools.partial(_replication, settings, home, allow_import)
    _require_unchanged(settings, home, allow_import, seeds)
    if cluster is None:
        ended = _on_cores(work, seeds, stop, settings.device != "cpu")
    else:
        shares = cluster.call(_on_rank, [(work, seeds[rank :: cluster.size]) for rank in range(cluster.size)])
        ended = [replication for share in shares for replication in share]
    by_seed = {replication.seed: replication for replication in ended}
    if len(ended) == len(seeds) and all(each.refused for each in ended):
        raise InputError(ended[0].error)
    return [by_seed.get(seed) or _unvisited(seed, home) for seed in seeds]


@one_thread()
def _require_unchanged(settings: Config, home: Path, allow_import: bool, seeds: Sequence[int]) -> None:
    """New seeds on a changed problem would be averaged with the old ones."""
    for seed in seeds:
        try:
            checkpoint = checkpoints.read(_folder(home, seed))
        except InputError:  # there is none yet, or that seed will report it
            continue
        own = dataclasses.replace(settings, seed=seed, seeds=None, seconds=None)
        return Run(own, allow_import=allow_import).require_same_problem(checkpoint, home)


def _on_cores(work: Work, seeds: Sequence[int], stop: StopRequest, on_gpu: bool) -> list[Replication]:
    ended = []
    with _progress(seeds) as show:
        for seed, share, result in work_apart(work, seeds, stop, on_gpu):
            show(seed, share)
            if isinstance(result, Replication):
                ended.append(result)
            elif result is not None and not stop:
                ended.append(Replication(seed, "failed", error=str(result)))
    return ended


def _on_rank(cluster: "Cluster", work: Work, seeds: Sequence[int]) -> list[Replication]:
    ended = []
    with _progress(seeds, hidden=cluster.rank > 0) as show:
        for seed in seeds:
            if not cluster.stop:
                ended.append(work(seed, cluster.stop, functools.partial(show, seed)))
    if cluster.stop.failure:
        raise RankError(cluster.stop.failure)
    return ended


@one_thread()
def _replication(
    settings: Config,
    home: Path,
    allow_import: bool,
    seed: int,
    stop: StopRequest,
    report: Callable[[float], None],
) -> Replication:
    own, home = dataclasses.replace(settings, seed=seed, seeds=None), _folder(home, seed)
    try:
        begun = folder.holds_run(home)
        with folder.reopen(home) if begun else folder.claim(home, own.text()):
            scored_with = (
                checkpoints.read(home).config.get("score_budget")
                if (home / folder.CHECKPOINT).exists()
                else None
            )
            if begun:
                run = Run.resume(
                    home, {key: getattr(settings, key) for key in CHANGEABLE}, allow_import=allow_import
                )
            else:
                run = Run.begin(own, allow_import=allow_import)
            result = _stored(home)
            stale = result.get("transitions") != run.algorithm.transitions or scored_with != own.score_budget
            if not run.algorithm.finished or stale or result["status"] == "interrupted":
                result = json.loads(train(run, home, stop, [Share(run, report)]).to_json())
    except InputError as error:
        return Replication(seed, "failed", error=str(error), refused=True)
    except Exception as error:  # one seed's fault must not cost the others
        with contextlib.suppress(OSError):
            home.mkdir(exist_ok=True)
            folder.write(home / folder.TRACEBACK, traceback.format_exc())
        return Replication(seed, "failed", error=f"{type(error).__name__}: {error}")
    (home / folder.TRACEBACK).unlink(missing_ok=True)
    return Replication.of(result, learning_curve(run.history))


def _unvisited(seed: int, home: Path) -> Replication:
    """A seed whose turn had not come when the set was stopped. It may have ended at an earlier start."""
    result = _stored(_folder(home, seed))
    return Replication.of(result, None) if result else Replication(seed, "interrupted")


def _folder(home: Path, seed: int) -> Path:
    return home / f"seed-{seed}"


def _stored(home: Path) -> dict[str, Any]:
    try:
        return json.loads((home / folder.RESULT).read_bytes())
    except (OSError, ValueError):
        return {}


@contextlib.contextmanager
def _progress(seeds: Sequence[int], hidden: bool = False) -> Iterator[Callable[[int, float], None]]:
    shares: dict[int, float] = {}
    bar = progress_bar(auto_refresh=False)
    task = bar.add_task(f"{len(seeds)} seeds", total=len(seeds), status="")

    def show(seed: int, share: float) -> None:
        shares[seed] = share
        bar.update(task, completed=sum(shares.values()), status=f"seed {max(shares)}", refresh=not hidden)

    with contextlib.nullcontext() if hidden else bar:
        yield show
