"""Policy search on several ranks. Each keeps a replica of the method, and plays a share of each batch.

The replicas draw the same probes from the same seeds, so no weights travel: only the returns, and the sums from
which observations are standardised. The whole state is sent only at the start, and after rank 0 has loaded one.
"""

from typing import Any

import cloudpickle

from spsa_torch import config
from spsa_torch._errors import InputError
from spsa_torch.algorithms.search.method import PolicySearch
from spsa_torch.algorithms.search.players import Batch, Played
from spsa_torch.options.search import PolicySearchOptions
from spsa_torch.policies.controllers import OwnController
from spsa_torch.runtime.cluster import Cluster
from spsa_torch.training import methods
from spsa_torch.training.run import one_thread


def share_search(search: PolicySearch, settings: config.Config, cluster: Cluster) -> None:
    if search.usual_pairs < cluster.size:
        raise InputError(
            f"{cluster.size} ranks need a pair of probes each: raise pairs from {search.usual_pairs}"
        )
    controller = search.controller
    start = controller.module if search.from_start and isinstance(controller, OwnController) else None
    cluster.local["search"] = search
    cluster.call(_prepare, [(settings.data(), cloudpickle.dumps(start))] * cluster.size)
    search.play, search.ranks = _SharedPlay(search, cluster), cluster.size


class _SharedPlay:
    def __init__(self, search: PolicySearch, cluster: Cluster) -> None:
        self.search, self.cluster = search, cluster
        self.last: tuple[Played, float] | None = None
        self.batches = -1  # where the replicas stand once they have learned from the last batch

    def __call__(self, batch: Batch, progress: float) -> Played:
        search, cluster = self.search, self.cluster
        news = self.last if search.batches == self.batches else search.state_dict()
        outcome = Played.joined(cluster.call(_play, [(news, search.budget, progress)] * cluster.size))
        self.batches, self.last = search.batches + 1, (outcome, progress)
        return outcome


@one_thread()
def _prepare(cluster: Cluster, data: config.Data, start: bytes) -> None:
    if cluster.rank:
        problem, settings = cluster.local["problem"], config.validate(data)
        assert isinstance(settings.algorithm, PolicySearchOptions)
        methods.admit(problem, settings)
        search = cluster.local["search"] = PolicySearch(problem, settings.algorithm, settings.seed, None)
        if (module := cloudpickle.loads(start)) is not None:
            search.start_from(module)


@one_thread()
def _play(cluster: Cluster, news: Any, budget: int, progress: float) -> Played:
    """`news` is the last batch's outcome and progress, or a whole state."""
    search = cluster.local["search"]
    if cluster.rank:
        search.budget, search.ranks = budget, cluster.size
        if isinstance(news, tuple):
            search.learn(*news)
        else:
            search.load_state_dict(news)
    return search.player.play(search.controller, search.plan(progress).share(cluster.rank, cluster.size))
