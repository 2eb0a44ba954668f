"""The memory guard names the limit that a problem has met."""

import resource
import sys

import pytest

from spsa_torch import InputError, _errors


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the address space counted")
@pytest.mark.parametrize(
    ("machine", "container", "process", "message"),
    [
        (1, 2, 2**10, "this machine has 1 GiB"),
        (2, 1, 2**10, "this container's limit is 1 GiB"),
        (2**11, 2**11, 2**10, r"the limit on this process \(ulimit -v\) leaves"),
    ],
)
def test_the_tightest_limit_is_named(monkeypatch, tmp_path, machine, container, process, message):
    (tmp_path / "memory.max").write_text(f"{container * 2**30}\n")
    monkeypatch.setattr(_errors, "_memory", lambda: machine * 2**30)
    monkeypatch.setattr(_errors, "_CONTAINER_LIMIT", tmp_path / "memory.max")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (process * 2**30,) * 2)
    with pytest.raises(InputError, match=f"^a table needs about .* GiB of memory, and {message}"):
        _errors.require_memory(2**43, "a table")
