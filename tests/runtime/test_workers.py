import multiprocessing

import pytest

from spsa_torch.runtime import workers
from spsa_torch.runtime.signals import StopRequest
from tests.runtime.jobs import save_when_asked


@pytest.mark.slow
def test_a_spawned_worker_is_asked_to_stop_without_a_signal_and_gets_to_save(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "CONTEXT", multiprocessing.get_context("spawn"))
    monkeypatch.setattr(workers, "cores", lambda: 1)
    stop, results = StopRequest(), []
    for news in workers.work_apart(save_when_asked, [tmp_path / "first", tmp_path / "second"], stop):
        stop.failure = "enough"
        results.append(news.result)
    assert results == [None, "interrupted"]
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"first": "saved"}
