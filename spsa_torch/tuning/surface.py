"""A quadratic for the loss and for each constraint, on the scale of its link, from probes that share seeds."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from spsa_torch.tuning.cloud import Cloud
from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.joint import JointChance, log_likelihood
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.links import Link, choose_link
from spsa_torch.tuning.regression import LEVEL, LINEAR, PRODUCTS, RADIAL, SQUARES, Regression

_MOST_PRODUCTS = 10  # entries, beyond which the quadratic has no cross terms
_WINDOW = 1.6  # times a probe's usual distance, at which a call counts half
_JOINT_WINDOW = 4.0  # times the square of the quadratic's window
# Of the nearby calls' log-likelihood, beyond which a chance is not taken for a joint one.
_JOINT_SHORTFALL = 3.0
# Its weight: as a rule, and if nearly all seeds fix a threshold for each entry, which bears it out.
_JOINT_WEIGHTS, _NEARLY_ALL = (0.5, 0.9), 0.95
_JOINT_RADIUS = 0.5  # of the probes' width, over which a joint chance is turned into a quadratic


class ProbedPoints:
    """Calls that worked, as arrays."""

    def __init__(self, experiment: Experiment, calls: Sequence[Call]) -> None:
        self.experiment = experiment
        self.coordinates, self.seeds = np.empty((0, experiment.space.size)), np.empty(0)
        self.rows = experiment.rows([])
        self.failed = self.coordinates
        """The coordinates of the other calls."""
        self.add(calls)

    def add(self, calls: Sequence[Call]) -> None:
        experiment = self.experiment
        if failed := [call.point for call in calls if not call.outputs]:
            self.failed = np.vstack([self.failed, experiment.space.coordinates(np.array(failed))])
        if calls := [call for call in calls if call.outputs]:
            points = np.array([call.point for call in calls])
            self.coordinates = np.vstack([self.coordinates, experiment.space.coordinates(points)])
            self.rows = np.vstack([self.rows, experiment.rows(calls)])
            self.seeds = np.append(self.seeds, [call.seed for call in calls])

    def link(self, column: int) -> Link:
        if not column:
            return Link()
        return choose_link(self.experiment.goal.sides[column - 1], self.rows[:, column])


class Surface:
    """It is fitted to the `probes` in and near `cloud`, whose coordinates z and u it uses.

    It models the live `columns` of `Experiment.rows`, each as its link's predictor over its entry of `scales`.
    """

    def __init__(self, probes: ProbedPoints, cloud: Cloud) -> None:
        self.cloud, size = cloud, cloud.size
        self._pairs = np.triu_indices(size if size <= _MOST_PRODUCTS else 0, 1)
        counts = [1, size, 1, size, len(self._pairs[0])]
        self._kinds = np.repeat([LEVEL, LINEAR, RADIAL, SQUARES, PRODUCTS], counts)

        z = (probes.coordinates - cloud.origin) / cloud.units
        distances = np.square(cloud.u(z)).mean(1)
        window = max(_WINDOW**2 * (1 + 1 / size), np.sort(distances)[: 2 * size + 4][-1])
        weights = 1 / (1 + (distances / window) ** 4)
        near = weights > 0.01
        regression = Regression(self.features(z[near]), self._kinds, weights[near], probes.seeds[near])
        self.columns = np.flatnonzero(probes.experiment.live_columns)
        self.links = [probes.link(column) for column in self.columns.tolist()]
        values = probes.rows[near][:, self.columns].T
        fits = [regression.fit(*each) for each in zip(values, self.links, strict=True)]
        self.scales, self.coefficients, self.covariances, self.noises, self.flat = map(
            np.array, zip(*fits, strict=True)
        )
        wide_weights = 1 / (1 + (distances / (_JOINT_WINDOW * window)) ** 4)
        for k, link in enumerate(self.links):
            if link.two_valued and size > 1 and not self.flat[k]:
                held = probes.rows[:, self.columns[k]] < 0
                self._blend_joint(k, z, held, probes.seeds, weights * near, wide_weights)
        self.clean_seeds = len(np.unique(probes.seeds[near])) * (values <= 0).all(1)
        """For each column, the count of the nearby probes' seeds if none of those probes broke its bound, or else 0."""
        self.rates = self.scales * [link.rate for link in self.links]
        """The log-odds or the logarithm for each unit of a column; zero for the identity link."""
        self.edge, self._edge_offset = _failing_side(cloud, probes, cloud.u(z[near]), window)
        """`edge` is the direction in u towards the calls that fail, or zero."""
        self.levels = self.coefficients[:, 0]
        """The quadratic at the centre."""

    def quadratic(self, z: np.ndarray) -> np.ndarray:
        """(points, columns)."""
        return self.features(z) @ self.coefficients.T

    def beyond_edge(self, z: np.ndarray) -> np.ndarray:
        """(points, 1): positive on the side where the calls fail, if there is one."""
        return self.cloud.u(z) @ self.edge[:, None] - self._edge_offset

    def change_variances(self, z: np.ndarray) -> np.ndarray:
        """(points, columns): of the quadratic's change from the centre."""
        features = self.features(z)[:, 1:]
        return ((features @ self.covariances[:, 1:, 1:]) * features).sum(-1).T

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradients (columns, entries) in u at the centre, and the rms of each one's standard errors."""
        linear = self._kinds == LINEAR
        variances = self.covariances.diagonal(0, 1, 2)[:, linear]
        return self.coefficients[:, linear], np.sqrt(variances.mean(1))

    def hessians(self) -> np.ndarray:
        """(columns, entries, entries), in u."""
        radial, squares, products = (
            self.coefficients[:, self._kinds == k] for k in (RADIAL, SQUARES, PRODUCTS)
        )
        halves = radial[:, :, None] * np.eye(self.cloud.size) / self.cloud.size
        halves += self.cloud.root @ (squares[:, :, None] * self.cloud.root) / 2**0.5
        halves[:, *self._pairs] += products
        return halves + halves.swapaxes(1, 2)

    def _blend_joint(
        self,
        k: int,
        z: np.ndarray,
        held: np.ndarray,
        seeds: np.ndarray,
        weights: np.ndarray,
        wide_weights: np.ndarray,
    ) -> None:
        """Average column `k` with a `JointChance`, unless the nearby calls speak against that.

        Either can be the worse: the quadratic by its noise, and the product where its curves have the wrong shape.
        """
        cloud, link, scale = self.cloud, self.links[k], self.scales[k]
        near, used = weights > 0, wide_weights > 0.01
        signs = -np.sign(cloud.u(np.eye(z.shape[1])[cloud.free]) @ self.slopes()[0][k])
        joint = JointChance(z[used][:, cloud.free], held[used], seeds[used], wide_weights[used], signs)
        excesses = link.mean_and_slope(scale * self.quadratic(z[near])[:, k])[0]
        by_quadratic, by_joint = (
            log_likelihood(chances, held[near], weights[near])
            for chances in ((link.high - excesses) / (link.high - link.low), joint(z[near][:, cloud.free]))
        )
        if by_joint < by_quadratic - _JOINT_SHORTFALL:
            return
        u = _JOINT_RADIUS * np.random.default_rng(0).standard_normal((3 * len(self._kinds), cloud.size))
        around = cloud.from_u(np.vstack([u, -u]))
        predictors = link.predictor(link.high - (link.high - link.low) * joint(around[:, cloud.free])) / scale
        coefficients = np.linalg.lstsq(self.features(around), predictors, rcond=1e-8)[0]
        weight = _JOINT_WEIGHTS[bool(joint.coupling > _NEARLY_ALL)]
        self.coefficients[k] += weight * (coefficients - self.coefficients[k])

    def features(self, z: np.ndarray) -> np.ndarray:
        """The squares are those of the parameters' own axes, along which many simulators are separable."""
        u, (first, second) = self.cloud.u(z), self._pairs
        radial = np.square(u).mean(1, keepdims=True)
        return np.hstack(
            [np.ones_like(radial), u, radial, z[:, self.cloud.free] ** 2 / 2**0.5, u[:, first] * u[:, second]]
        )


def _failing_side(
    cloud: Cloud, probes: ProbedPoints, worked: np.ndarray, window: float
) -> tuple[np.ndarray, float]:
    """A plane, by its normal and offset in u, with most of the calls that `worked` on its near side.

    Where the failures lie farther off than that, it stands one width of the cloud short of them. The normal is
    Fisher's discriminant. It is zero unless Hotelling's test finds that failures depend on the place.
    """
    failed = cloud.u((probes.failed - cloud.origin) / cloud.units)
    failed = failed[np.square(failed).mean(1) < 3 * window]
    if len(failed):
        both = np.vstack([worked, failed])
        both -= both.mean(0)
        difference = failed.mean(0) - worked.mean(0)
        normal = np.linalg.solve(both.T @ both / len(both) + 0.1 * np.eye(cloud.size), difference)
        if normal @ difference * len(failed) * len(worked) / len(both) > scipy.special.chdtri(
            cloud.size, 1e-3
        ):
            normal /= np.linalg.norm(normal)
            short_of_failures = np.quantile(failed @ normal, 0.1) - 1
            return normal, float(max(np.quantile(worked @ normal, 0.6), short_of_failures))
    return np.zeros(cloud.size), 1.0
