"""The costs of rules on a vector problem by fresh simulation, whatever its aim."""

from collections.abc import Mapping

from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.user_code import global_randomness
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics
from spsa_torch.scoring.comparison import PathCosts
from spsa_torch.scoring.vector.long_run import average_costs, quick_average_cost
from spsa_torch.scoring.vector.simulation import Simulation
from spsa_torch.scoring.vector.totals import quick_total_cost, total_costs


def simulate(
    dynamics: Dynamics,
    actors: Mapping[str, Actor],
    budget: int,
    seed: int,
    narrowest: float = 1 / 8,
    hurried: bool = False,
) -> dict[str, PathCosts]:
    """About `budget` transitions under each actor, on common random numbers. The rest is as in `average_costs`."""
    simulations = [Simulation(dynamics, actor, seed) for actor in actors.values()]
    with global_randomness(stream(seed, "rules")):  # for rules that draw their actions
        samples = (
            average_costs(simulations, budget, narrowest, hurried)
            if dynamics.average
            else total_costs(simulations, budget)
        )
    return dict(zip(actors, samples, strict=True))


def quick_cost(dynamics: Dynamics, actor: Actor, seed: int) -> float | None:
    """A rough cost from a few hundred steps, or None where so few can tell nothing."""
    simulation = Simulation(dynamics, actor, seed)
    return quick_average_cost(simulation) if dynamics.average else quick_total_cost(simulation)
