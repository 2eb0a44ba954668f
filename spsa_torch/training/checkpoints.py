"""``checkpoint.ckpt``: tensors and plain data, so that reading one runs no code."""

import io
import pkgutil
import zipfile
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch

from spsa_torch import config
from spsa_torch._errors import InputError
from spsa_torch.config import registry
from spsa_torch.policies.base import Policy
from spsa_torch.problems import building
from spsa_torch.runtime.folder import CHECKPOINT

FORMAT = 1


@dataclass
class Checkpoint:
    config: dict[str, Any]
    """With the budget that the run was planned for."""
    budget: int
    """The budget now, which a resumed run may have raised."""
    fingerprint: str
    """Of the problem's tables, which a file or a user's class could change between two starts."""
    algorithm: dict[str, Any]
    policy: dict[str, Any]
    """The finished policy, which can be loaded without its problem."""
    history: list[dict[str, float]]
    seconds: float
    # These are newer than the format, and older checkpoints lack them.
    behaviour: dict[str, list[torch.Tensor]] = field(default_factory=dict)
    """What a user's problem did on a few fixed draws."""
    start: dict[str, Any] | None = None
    """The policy that the run started from, which it hands back unless it learns a better one."""
    start_imitated: bool = False
    """Whether that policy only imitates the rule that was given."""

    def to_bytes(self) -> bytes:
        data = io.BytesIO()
        torch.save({"format": FORMAT} | vars(self), data)
        return data.getvalue()


def from_bytes(data: bytes, origin: object = "the checkpoint") -> Checkpoint:
    try:
        # torch.load ignores the archive's checksums, and would take a flipped bit for a learned one.
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if (
                any(item.compress_type != zipfile.ZIP_STORED for item in archive.infolist())
                or archive.testzip()
            ):
                raise zipfile.BadZipFile
        stored = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
        version = int(stored["format"])
        if version <= FORMAT:
            return Checkpoint(
                **{each.name: stored[each.name] for each in fields(Checkpoint) if each.name in stored}
            )
    except Exception:  # a damaged archive or pickle can raise nearly anything
        raise InputError(f"{origin} is damaged, or is no checkpoint of spsa-torch") from None
    raise InputError(
        f"{origin} has format {version}, and this version reads up to {FORMAT}: upgrade spsa-torch"
    )


def read(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
    try:
        return from_bytes(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def pack_policy(policy: Policy) -> dict[str, Any]:
    target = f"{type(policy).__module__}:{type(policy).__qualname__}"
    kind = next(name for name, known in registry.POLICIES.items() if known == target)
    return {"kind": kind, "arguments": policy.arguments()}


def load_policy(folder: str | Path) -> Policy:
    """The policy that the run in `folder` has learned, as an ``nn.Module`` to call on states.

    Example:
        >>> from spsa_torch import fit
        >>> _ = fit("flow/aca2", budget=2e5, options={"problem.buffer": 10}, out="run")
        >>> load_policy("run")(torch.tensor([0, 5, 10])).shape  # a rate for each of three queue lengths
        torch.Size([3, 1])
    """
    checkpoint = read(Path(folder))
    policy = unpack_policy(checkpoint.policy)
    # A shipped problem's `observe` and `feasible` are the library's own code, so they can be attached unasked.
    shipped = checkpoint.config["problem"]["name"] in registry.PROBLEMS
    if policy.lacks_code and shipped:
        return policy.on(building.build(config.validate(checkpoint.config), allow_import=False))
    return policy


def unpack_policy(stored: dict[str, Any]) -> Policy:
    return pkgutil.resolve_name(registry.POLICIES[stored["kind"]])(**stored["arguments"])
