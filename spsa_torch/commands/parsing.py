"""What the commands share: a config with overrides, help on its options, and exit statuses."""

import argparse
import gc
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from spsa_torch import config
from spsa_torch._errors import InputError, RankError, unknown
from spsa_torch.commands.console import tolerate_any_encoding
from spsa_torch.config import registry, yaml_data
from spsa_torch.options.base import Options, Schedule

_SECTIONS = ("--problem.", "--algorithm.")


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, with the nearest flag."""

    def __init__(
        self, command: str, description: str, usage: str | None = None, add_help: bool = True
    ) -> None:
        super().__init__(
            prog=f"python -m spsa_torch.{command}",
            usage=usage,
            description=description,
            add_help=add_help,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def parse(self, arguments: Sequence[str], extra_flags: Sequence[str] = ()) -> argparse.Namespace:
        parsed, rest = self.parse_known_args(arguments)
        if flag := next((word.partition("=")[0] for word in rest if word.startswith("-")), None):
            meant = [
                known for known in extra_flags if known.endswith("." + flag.lstrip("-").replace("-", "_"))
            ]
            raise InputError(unknown("flag", flag, meant or [*self._option_string_actions, *extra_flags]))
        if rest:
            raise InputError(f"unexpected argument {rest[0]!r}")
        return parsed


class ConfigParser(Parser):
    """For a command that takes ``[CONFIG] [--problem.NAME V] [--algorithm.NAME V]``."""

    def __init__(self, command: str, description: str) -> None:
        usage = "%(prog)s [CONFIG] [--problem.NAME V] [--algorithm.NAME V] [options]"
        super().__init__(command, description, usage, add_help=False)
        self.add_argument(
            "config",
            nargs="?",
            metavar="CONFIG",
            help=f"a YAML file, a shipped name or gym:ID (default: {config.DEFAULT})",
        )
        self.add_argument("-h", "--help", action="store_true", help="show this, with the options of CONFIG")
        self.add_argument("--seed", metavar="N", help="fixes every random number (default: 0)")
        self.add_argument(
            "--allow-import", action="store_true", help="let CONFIG import the class that it names"
        )

    def parse(self, arguments: Sequence[str], extra_flags: Sequence[str] = ()) -> argparse.Namespace:
        """The result's `overrides` holds the dotted flags, the seeds and the budget."""
        overrides, rest, words = {}, [], iter(arguments)
        for word in words:
            if not word.startswith(_SECTIONS):
                rest.append(word)
                continue
            flag, equals, value = word.partition("=")
            if not equals and (value := next(words, "--")).startswith("--"):
                raise InputError(f"{flag} needs a value")
            overrides[flag[2:].replace("-", "_")] = _value(flag, value)
        problem_flags = [
            f"--problem.{name}"
            for family in registry.FAMILIES
            for entry in family.problems.values()
            for name in entry.options.model_fields
        ]
        parsed = super().parse(rest, problem_flags)
        for name in ("seed", "seeds", "budget", "seconds", "start", "device", "score_budget"):
            if (given := getattr(parsed, name, None)) is not None:
                overrides[name] = _value("--" + name.replace("_", "-"), given)
        parsed.overrides = overrides
        if parsed.help:
            print(self.format_help() + _options_help(_config_data(parsed)))
            self.exit()
        return parsed


def load_config(parsed: argparse.Namespace) -> config.Config:
    """The config that a `ConfigParser` was given, if the command may run it."""
    settings = config.validate(_config_data(parsed))
    settings.require_permission(parsed.allow_import)
    return settings


def _config_data(parsed: argparse.Namespace) -> config.Data:
    data = config.override(config.read(parsed.config or config.DEFAULT), parsed.overrides)
    if not config.leaves_method_open(data) or (parsed.help and not parsed.allow_import):
        return data
    from spsa_torch.training.methods import with_default_algorithm  # torch takes seconds to import

    return with_default_algorithm(data, parsed.allow_import)


def main(command: Callable[[Sequence[str]], int]) -> NoReturn:
    # Importing torch and Lightning makes a million lasting objects. Searching them for cycles, again and
    # again and once more at the exit, would take a quarter of a short run's time.
    gc.set_threshold(200_000)
    tolerate_any_encoding()
    status = run_command(command, sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def run_command(command: Callable[[Sequence[str]], int], arguments: Sequence[str]) -> int:
    """Bad input exits 2, and a failing disk or rank 1, each with one message and no traceback."""
    try:
        return command(arguments)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except RankError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        return 141
    except OSError as error:
        if error.filename is None:
            raise
        print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _value(flag: str, text: str) -> Any:
    """A path is text whatever it looks like; anything else reads as in a file."""
    return (
        text
        if flag.endswith((".source", ".name", "--start", "--device"))
        else yaml_data.parse(text, f"the value of {flag}")
    )


def _options_help(data: config.Data) -> str:
    problem, algorithm = config.names(data)
    family, lines = registry.family(problem, algorithm), []
    for section, name, entries in (
        ("problem", problem, family.problems),
        ("algorithm", algorithm, family.algorithms),
    ):
        if name in entries:
            options = entries[name].options
            lines += ["", f"--{section}.NAME, for {name}:"]
            for key, field in options.model_fields.items():
                value = data.get(section, {}).get(
                    key, "(needed)" if field.is_required() else field.get_default(call_default_factory=True)
                )
                lines.append(f"  {key + ' ' + _shown(value):30} {_description(options, key)}")
    return "\n".join(lines)


def _shown(value: Any) -> str:
    if isinstance(value, Schedule):
        value = value.model_dump()
    if isinstance(value, dict):
        return str(value.get("initial", "…")) + (", falling" if value.get("exponent") else "")
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _description(options: type[Options], key: str) -> str:
    """A subclass that only changes a default keeps its parent's description."""
    fields = (
        getattr(base, "model_fields", {}).get(key) for base in options.__mro__ if issubclass(base, Options)
    )
    return next((" ".join(field.description.split()) for field in fields if field and field.description), "")
