"""From a source's name to its checked edges."""

from pathlib import Path

from spsa_torch._errors import InputError
from spsa_torch.options.tabular.mdp import GYM, MdpOptions
from spsa_torch.problems.tabular.mdp.csv_file import read_csv
from spsa_torch.problems.tabular.mdp.edges import EdgeList, checked
from spsa_torch.problems.tabular.mdp.gym_table import read_gym
from spsa_torch.problems.tabular.mdp.npz_file import read_npz
from spsa_torch.problems.tabular.mdp.workbook import read_workbook


def read(options: MdpOptions) -> EdgeList:
    try:
        return checked(_unchecked(options), options.maximize)
    except InputError as error:
        raise InputError(f"{options.source}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {options.source}: {error.strerror}") from None


def _unchecked(options: MdpOptions) -> EdgeList:
    if options.source.startswith(GYM):
        return read_gym(options.source.removeprefix(GYM), options.options, options.horizon)
    path = Path(options.source)
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods"):
        raise InputError("this kind of workbook cannot be read: save the sheet as CSV or .xlsx")
    if suffix not in (".npz", ".csv", ".tsv", ".txt", ".xlsx"):
        raise InputError("a source must be a .csv, .xlsx or .npz file, or gym:ID, such as gym:FrozenLake-v1")
    if not path.is_file():
        raise InputError("it is not a regular file" if path.exists() else "there is no such file")
    if suffix == ".xlsx":
        return read_workbook(path, options)
    return read_npz(path, options) if suffix == ".npz" else read_csv(path, options)
