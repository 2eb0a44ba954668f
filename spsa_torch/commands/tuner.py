"""``python -m spsa_torch.tuner``."""

import sys
from collections.abc import Sequence
from pathlib import Path

from spsa_torch._errors import InputError
from spsa_torch.commands.console import print_summary, resume_line
from spsa_torch.commands.parsing import Parser
from spsa_torch.config import yaml_data
from spsa_torch.runtime import folder
from spsa_torch.runtime.signals import deferred_signals

_NUMBERS = {
    "budget": "the most calls",
    "seed": "fixes the search and the seeds of the calls (default: 0)",
    "workers": "processes that call the function (default: 1)",
    "seconds": "the time after which no further call starts",
    "timeout": "the seconds after which a call counts as failed",
}


def command(arguments: Sequence[str]) -> int:
    parsed = _parser().parse(arguments)
    if (parsed.config is None) == (parsed.resume is None) or (parsed.resume and parsed.out):
        raise InputError("give a YAML file to start a run, or only --resume and its folder to go on with one")
    given = {name: text for name in _NUMBERS if (text := getattr(parsed, name)) is not None}
    overrides = {name: yaml_data.parse(text, f"the value of --{name}") for name, text in given.items()}

    from spsa_torch.tuning.api import reopen  # torch takes seconds to import
    from spsa_torch.tuning.experiment import FailedCallsError
    from spsa_torch.tuning.file import read_settings
    from spsa_torch.tuning.outputs import summary_rows
    from spsa_torch.tuning.run import TuneRun

    reopened = parsed.resume and reopen(parsed.resume)
    settings = read_settings(parsed.config or parsed.resume / folder.CONFIG, overrides, parsed.allow_import)
    with deferred_signals() as signals:
        run = TuneRun(settings, signals, warn=lambda note: None)  # the summary has the notes
        with reopened or folder.claim(parsed.out, settings.text(run.batch), parsed.config.stem) as home:
            go_on = resume_line("tuner", home, allow_import=True)
            try:
                result = run.run(home)
            except FailedCallsError as error:
                print(
                    f"error: {str(error).rstrip()}\nOnce that is mended, go on with {go_on}", file=sys.stderr
                )
                return 1
    rows = summary_rows(settings.goal, result) + [["note", note] for note in result.notes]
    print_summary(rows, home, None if result.status == "finished" else go_on)
    if result.status == "interrupted":
        return 128 + (signals.signal or 2)
    return int(not result.feasible)


def _parser() -> Parser:
    parser = Parser("tuner", "Find the best parameters for a function run(parameters, seed).")
    parser.add_argument("config", nargs="?", metavar="CONFIG", type=Path, help="a YAML file")
    parser.add_argument(
        "--allow-import", action="store_true", help="let CONFIG import the function that it names"
    )
    for name, text in _NUMBERS.items():
        parser.add_argument(f"--{name}", metavar="N", help=text)
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="the run's folder (default: a new one under logs)"
    )
    parser.add_argument("--resume", metavar="DIR", type=Path, help="go on with the run in DIR")
    return parser
