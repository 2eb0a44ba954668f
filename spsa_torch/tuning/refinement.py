"""Under constraints: from where the search has ended to the optimum, by steps on a `Surface` in a trust region.

The search's multipliers bring it near the constraints, but a call that returns 0 or 1 says too little for them to
settle, and its probes may span a probability's whole rise. Here each round probes a `Cloud`, fits the surface to all
the calls near it, and moves the centre to the cheapest feasible point within reach. The cloud narrows in the directions
in which an output changes by more than a quadratic can follow, and widens in the others.
"""

import math

import numpy as np

from spsa_torch.tuning.cloud import Cloud
from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.minimising import relaxed_optimum
from spsa_torch.tuning.missed_seeds import is_seldom_missed
from spsa_torch.tuning.search import ParameterSearch
from spsa_torch.tuning.surface import ProbedPoints, Surface

_ROUNDS = 30
_SHARE, _BRIEF_SHARE = 0.13, 0.085  # of the spare calls, for one entry
_FEWEST_CALLS = 12  # in a round
_RADII = 0.55, 1.3  # of the two opposite pairs that share a seed; their difference shows the curvature
_LOG_CHANGE = 1.3  # the most that the log-odds, or the logarithm, should vary over the cloud
_LEAST_BENDING = 0.6  # of the log-odds over the cloud, that is allowed however small their slope
_PRECISE = 0.05  # the relative error of a gradient below which narrower probes do as well
_STRETCHES = 0.6, 1.4  # the least and the greatest factor by which a round changes a width


class Refinement:
    def __init__(self, experiment: Experiment, search: ParameterSearch) -> None:
        self.experiment, self.space = experiment, experiment.space
        self._probes = ProbedPoints(experiment, experiment.calls)
        centre, calls = search.safe_end()
        points = np.array([call.point for call in calls])
        self._cloud = Cloud.about(self.space, centre, self.space.coordinates(points))
        self._random = np.random.default_rng(experiment.search_seed)
        self._gradients = np.empty((0, self._cloud.size))  # of the constraints that bind, by the coordinates
        # Whether the only slopes still in doubt are those that `MissedSeeds` will measure.
        self._brief = False
        experiment.best = centre

    def run(self) -> Surface:
        """Set ``experiment.best``, and return the surface about it."""
        experiment, first = self.experiment, self._cloud
        planned, multiple = self._share(True) * experiment.spare, math.lcm(4, experiment.leg.batch)
        multiple = multiple if 6 * multiple <= planned else 4
        size = math.ceil(max(planned / _ROUNDS, _FEWEST_CALLS) / multiple) * multiple
        spent, path, settled, slack = 0, [first.origin], False, False
        while spent + size <= self._share(settled and not slack) * (spent + experiment.spare):
            calls = self._probe(size)
            spent += size
            if len(calls) < size / 4:
                self._cloud = self._cloud.moved(self.working_point(), _STRETCHES[0] * np.eye(first.size))
            else:
                surface = Surface(self._probes, self._cloud)
                settled, slack = self._advance(surface, path[-4:][0]), not _active(surface)[1:].any()
            path.append(self._cloud.origin)
            experiment.best = self.space.feasible(self._cloud.centre.copy())[0]
        late = path[-1:] if not (settled and experiment.noisy) else path[-max(1, len(path) // 4) :]
        surface = Surface(self._probes, self._cloud.moved(self.space.points(np.mean(late, 0))))
        if _is_lost(surface):
            surface = Surface(self._probes, first)
        experiment.best = self.space.feasible(surface.cloud.centre.copy())[0]
        return surface

    def probe_again(self, centre: np.ndarray, count: int) -> Surface:
        """One more round of an even `count` of calls, and the surface about `centre` that it leads to."""
        self._cloud = self._cloud.moved(centre)
        self._probe(count)
        return Surface(self._probes, self._cloud)

    def working_point(self) -> np.ndarray:
        """Amid the latest calls that worked."""
        return self.space.middle(list(self.space.points(self._probes.coordinates[-_FEWEST_CALLS:])))

    def _share(self, settled: bool) -> float:
        """Of the spare calls. The others fix the level of the constraints, which without noise takes few."""
        if not self.experiment.has_noisy_constraint:
            return 0.9
        # More entries have more slopes to learn.
        share = (_BRIEF_SHARE if self._brief else _SHARE) * self._cloud.size**0.6
        return min(share, 0.5) if settled else 0.6

    def _probe(self, count: int) -> list[Call]:
        """Call opposite pairs of points, in orthogonal directions. Returns the calls that worked."""
        experiment, cloud = self.experiment, self._cloud
        u = cloud.directions(count // 2, self._random) * np.resize(_RADII, count // 2)[:, None]
        u = np.stack([u, -u], 1).reshape(count, -1)
        points = cloud.probes(np.zeros(self.space.size), u, self._gradients @ cloud.root_in_coordinates)
        if not experiment.has_noisy_constraint:  # noise may show only near the bound
            points[-1] = points[0]
        experiment.near_best = calls = experiment.measure("search", points, np.arange(count) // 4)
        self._probes.add(calls)
        return [call for call in calls if call.outputs]

    def _advance(self, surface: Surface, earlier: np.ndarray) -> bool:
        """Move and reshape the cloud. Returns whether it is about feasible, and has not come far from `earlier`."""
        cloud = surface.cloud
        centre = _step(surface)
        z = cloud.z(centre)
        self._gradients = surface.slopes()[0][_active(surface)][1:] @ np.linalg.inv(cloud.root_in_coordinates)
        self._cloud = cloud.moved(centre, _stretch(surface, float(np.linalg.norm(cloud.u(z)))))
        later = np.array([is_seldom_missed(link) for link in surface.links])
        self._brief = bool((later | (_doubts(surface) < _PRECISE / 2))[_active(surface)].all())
        infeasible = (surface.quadratic(z[None])[0] > surface.slopes()[1])[1:].any()
        distance = np.linalg.norm(cloud.u((self._cloud.origin - earlier) / cloud.units))
        return bool(not infeasible and distance <= cloud.reach)


def _is_lost(surface: Surface) -> bool:
    """Whether a constraint is broken on a plateau."""
    return bool((surface.flat & (surface.levels > 0))[1:].any())


def _active(surface: Surface) -> np.ndarray:
    """A mask of the objective, and of the constraints whose bounds may lie within the cloud."""
    gradients, errors = surface.slopes()
    change = np.linalg.norm(gradients, axis=1) + errors * surface.cloud.size**0.5
    return np.append(True, (surface.levels + 2 * change)[1:] > 0)


def _doubts(surface: Surface) -> np.ndarray:
    """The relative error of each gradient."""
    gradients, errors = surface.slopes()
    relative = errors * surface.cloud.size**0.5 / (np.linalg.norm(gradients, axis=1) + 1e-300)
    return np.where(surface.flat, np.inf, relative)


def _step(surface: Surface) -> np.ndarray:
    """The next centre. Each output is charged for the variance of its change, so that noise moves it little."""
    cloud, lost = surface.cloud, _is_lost(surface)
    charges = ~surface.flat * cloud.size**0.5 / (2 * surface.slopes()[1])

    def outlook(z: np.ndarray) -> np.ndarray:
        values = surface.quadratic(z)
        # A constraint matters where it bars a saving, so it is likeliest to hold where the cost is high.
        if lost:
            return values * np.append(-1, np.zeros(len(charges) - 1))
        return np.hstack([values + charges * surface.change_variances(z), surface.beyond_edge(z)])

    return relaxed_optimum(cloud, outlook)


def _stretch(surface: Surface, step_length: float) -> np.ndarray:
    """The matrix that reshapes the cloud.

    Each limit on the width adds a quadratic form to the strain, which is 1 in a direction that is just as wide as it
    should be.
    """
    cloud, space = surface.cloud, surface.cloud.space
    unbounded = np.maximum(space.units, np.abs(cloud.origin)) / 2
    widest = np.where(np.isfinite(space.high - space.low), space.units / 4, unbounded)[cloud.free]
    strain = cloud.root @ (np.square(cloud.units[cloud.free] / widest)[:, None] * cloud.root)
    # Narrower probes can come nearer to where calls fail.
    strain += 1.5 * np.outer(surface.edge, surface.edge)

    gradients, errors = surface.slopes()
    lengths, errors = np.linalg.norm(gradients, axis=1), errors * cloud.size**0.5
    active = _active(surface)
    doubt = _doubts(surface)[active].max()
    for k in np.flatnonzero(active & ~surface.flat):
        curvatures, axes = np.linalg.eigh(surface.hessians()[k])
        bending = (axes * np.abs(curvatures)) @ axes.T * cloud.size / 2
        # A gradient's bias is about bending² / length. It is kept near the error of the least certain gradient.
        error = max(errors[k], min(doubt, 1) * lengths[k])
        allowed = (error * (lengths[k] + error)) ** 0.5
        if not active[1:].any():  # the cost's gradient vanishes at the optimum
            allowed = lengths[k] + surface.noises[k]
        if surface.links[k].two_valued:  # or the noise in a chance's curvature keeps a narrow cloud narrow
            allowed = max(allowed, _LEAST_BENDING)
        strain += bending * max(surface.rates[k], 1 / allowed)
        strain += np.outer(gradients[k], gradients[k]) * (surface.rates[k] / _LOG_CHANGE) ** 2

    wanted = max(doubt / _PRECISE, 2.5 * step_length / cloud.reach)
    strains, axes = np.linalg.eigh(strain)
    # Half of the way, in the logarithm, since one round's estimates are noisy.
    return axes * np.sqrt(np.minimum(strains.clip(1e-9) ** -0.5, wanted)).clip(*_STRETCHES)
