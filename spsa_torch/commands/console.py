"""Output that survives any console's encoding, and commands that can be pasted into the user's shell."""

import codecs
import io
import os
import re
import shlex
import shutil
import sys
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from spsa_torch.runtime.folder import REPORT

_SPELLINGS = {"−": "-", "·": "*", "×": "x", "±": "+-", "≤": "<=", "≥": ">=", "⁻": "-", "“": '"', "”": '"'}


def tolerate_any_encoding() -> None:
    """Spell out what standard output and error cannot encode, as "delta" for δ, rather than fail."""
    codecs.register_error("spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell")


def print_summary(rows: Sequence[Sequence[str]], home: Path, go_on: str | None) -> None:
    """A run's closing lines: `rows` of a name and a text, where to look, and the command that resumes it."""
    rows = [*rows, ["report", str(home / REPORT)], ["curves", shell_line("tensorboard", "--logdir", home)]]
    if go_on is not None:
        rows.append(["go on", go_on])
    print("\n".join(f"{name:8} {text}" for name, text in rows), flush=True)


def resume_line(command: str, home: Path, allow_import: bool) -> str:
    flags = ["--allow-import"] if allow_import else []
    return shell_line(python(), "-m", f"spsa_torch.{command}", "--resume", home, *flags)


def shell_line(*words: object) -> str:
    """For a POSIX shell or, on Windows, for cmd. PowerShell takes it too, unless its first word needs quotes."""
    if sys.platform != "win32":
        return shlex.join(map(str, words))
    return " ".join(word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"' for word in map(str, words))


def python() -> str:
    """The shortest name under which the user's shell finds this interpreter, in this environment."""
    for name in ("python", "python3"):
        if (found := shutil.which(name)) and os.path.dirname(found) == os.path.dirname(sys.executable):
            return name
    return sys.executable


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1].lower().replace("lamda", "lambda")
        return letter.title() if "CAPITAL" in name else letter
    plain = _SPELLINGS.get(character) or unicodedata.normalize("NFKD", character)
    return plain if plain.isascii() else character.encode("ascii", "backslashreplace").decode()
