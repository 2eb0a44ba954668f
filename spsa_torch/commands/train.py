"""``python -m spsa_torch.train``.

Torch and Lightning take seconds to import, so they wait until the input has passed.
"""

import argparse
import functools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from spsa_torch import config
from spsa_torch._errors import InputError
from spsa_torch.commands.console import print_summary, resume_line
from spsa_torch.commands.parsing import ConfigParser, load_config, run_command
from spsa_torch.config import registry
from spsa_torch.config.schema import Config
from spsa_torch.runtime import folder
from spsa_torch.runtime.launch import launch
from spsa_torch.runtime.signals import StopRequest
from spsa_torch.training import restarts

if TYPE_CHECKING:
    from spsa_torch.runtime.cluster import Cluster

Rows = list[list[str]]


def command(arguments: Sequence[str]) -> int:
    # Errors become a status inside the job, so that of several ranks only the first prints them.
    return launch(lambda stop, cluster: run_command(functools.partial(_command, stop, cluster), arguments))


def _command(stop: StopRequest, cluster: "Cluster | None", arguments: Sequence[str]) -> int:
    parsed = _parser().parse(arguments)
    if parsed.list:
        for name, path in registry.shipped_configs().items():
            print(f"{name:36}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return 0
    if parsed.resume is None:
        source, settings = parsed.config or config.DEFAULT, load_config(parsed)
        name = source if source in registry.shipped_configs() else Path(source).stem.replace(":", "-")
        if home := restarts.earlier_folder(parsed.out, name, settings):
            with folder.reopen(home):
                return _train(parsed, settings if settings.seeds else None, home, stop, cluster)
        with folder.claim(parsed.out, settings.text(), name) as home:
            return _train(parsed, settings, home, stop, cluster)
    if parsed.config or parsed.out or parsed.overrides.keys() - {*config.CHANGEABLE, "seeds"}:
        raise InputError(
            "a resumed run keeps its config and its folder: with --resume, "
            "give only --budget, --seconds, --score-budget or --device"
        )
    with folder.reopen(parsed.resume) as home:
        return _train(parsed, _resumed_set(parsed, home), home, stop, cluster)


def _parser() -> ConfigParser:
    parser = ConfigParser("train", "Learn a policy by simulation.")
    parser.add_argument("--seeds", metavar="N", help="run N replications on all cores, from --seed on")
    parser.add_argument("--budget", metavar="N", help="the most transitions to simulate, such as 1e6")
    parser.add_argument(
        "--seconds", metavar="S", help="the most time to train; alone, the gains are planned for it"
    )
    parser.add_argument(
        "--score-budget",
        metavar="N",
        help="transitions for the final score, and for the gap (default: a share)",
    )
    parser.add_argument("--start", metavar="DIR", help="start from the policy of the run in DIR")
    parser.add_argument("--device", metavar="NAME", help="for vector states: cpu (the default), cuda, …")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="the run's folder (default: a new one under logs)"
    )
    parser.add_argument("--resume", metavar="DIR", type=Path, help="go on with the run in DIR")
    parser.add_argument("--list", action="store_true", help="list the shipped configs")
    return parser


def _resumed_set(parsed: argparse.Namespace, home: Path) -> Config | None:
    """The config of the replications in `home`, or None if it holds a single run."""
    stored = None if (home / folder.CHECKPOINT).exists() else config.load(home / folder.CONFIG)
    if stored is None or stored.seeds is None:
        if "seeds" in parsed.overrides:
            raise InputError(
                f"{home} holds a single run: for replications, start anew from its {folder.CONFIG}"
            )
        return None
    limits = dict.fromkeys(("budget", "seconds")) if parsed.overrides.keys() & {"budget", "seconds"} else {}
    settings = config.validate(stored.data() | limits | parsed.overrides)
    settings.require_permission(parsed.allow_import)
    if (settings.seeds or 0) < stored.seeds:
        raise InputError(f"{home} holds {stored.seeds} replications, and --seeds can only add to them")
    return settings


def _train(
    parsed: argparse.Namespace,
    settings: Config | None,
    home: Path,
    stop: StopRequest,
    cluster: "Cluster | None",
) -> int:
    if settings is not None and settings.seeds is not None:
        status, rows = _replications(parsed, settings, home, stop, cluster)
    else:
        status, rows = _single_run(parsed, settings, home, stop, cluster)
    print_summary(
        rows, home, resume_line("train", home, parsed.allow_import) if status == "interrupted" else None
    )
    if status == "interrupted" and stop.failure:
        print(f"error: {stop.failure}", file=sys.stderr)
    elif status == "interrupted" and stop.signal:
        return 128 + stop.signal
    return int(status not in ("finished", "converged"))


def _single_run(
    parsed: argparse.Namespace,
    settings: Config | None,
    home: Path,
    stop: StopRequest,
    cluster: "Cluster | None",
) -> tuple[str, Rows]:
    changes = config.checked_changes({key: parsed.overrides.get(key) for key in config.CHANGEABLE})

    from spsa_torch.training.callbacks import ProgressBar
    from spsa_torch.training.result import summary_rows
    from spsa_torch.training.run import Run, one_thread
    from spsa_torch.training.sharing import share
    from spsa_torch.training.trainer import train

    with one_thread():
        if settings is None:
            run = Run.resume(home, changes, allow_import=parsed.allow_import)
        else:
            run = Run.begin(settings, allow_import=parsed.allow_import)
    if cluster is not None:
        share(run, cluster, parsed.allow_import)
    result = train(run, home, stop, [ProgressBar(run)])
    return result.status, summary_rows(result) + [["note", note] for note in result.notes]


def _replications(
    parsed: argparse.Namespace, settings: Config, home: Path, stop: StopRequest, cluster: "Cluster | None"
) -> tuple[str, Rows]:
    from spsa_torch.training.replications import replicate
    from spsa_torch.training.summary import summary_rows, write_summary

    with folder.amended(home, settings.text()):
        replications = replicate(settings, home, parsed.allow_import, stop, cluster)
    summary = write_summary(replications, settings, home)
    return summary["status"], summary_rows(summary)
