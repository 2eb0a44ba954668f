"""The chance that several conditions hold at once, each of which depends on one entry, as when all stocks must suffice.

A quadratic shares out its curvature among the entries, so it is slow to find one that has room to spare. In a product
of logistic curves, one for each entry, such an entry's curve is level. The product also holds far from the centre, so
it can learn from the early, wide probes.

A seed usually fixes a threshold for each entry, such as that stock's demand, and the curve is the distribution of that
threshold. A call that holds then clears every entry of a failed call on its seed that is at least as safe, and so
narrows down which entry was at fault. The share of the seeds that behave so is estimated. On the others, as where the
function ignores its seed, the calls count as independent.
"""

import numpy as np
import scipy.sparse
import scipy.special

# The normal priors of each curve's log-odds at the centre, and of its slope for each unit of z.
_LEVEL, _LEVEL_SPREAD, _SLOPE_SPREAD = 5.0, 6.0, 3.0
_ITERATIONS, _HALVINGS = 25, 6
_SETTLED = 0.01  # a gain in the log-posterior that ends the fit
_NEVER = 1e-4  # the least chance of either outcome, lest one call outweigh all the others
_GROUP = 6  # the most calls of a seed that are taken together; the work doubles with each
_COUPLINGS = np.array([0, 0.25, 0.5, 0.75, 0.9, 0.98])  # short of 1, so that no outcome is impossible


def log_likelihood(chances: np.ndarray, held: np.ndarray, weights: np.ndarray) -> float:
    return float(weights @ np.log(np.where(held, chances, 1 - chances).clip(_NEVER)))


class JointChance:
    """Fitted to whether the calls at `z` (calls, entries) `held`, by Newton steps on the scores' outer products.

    The fit starts from curves that rise in the directions `signs`.
    """

    def __init__(
        self, z: np.ndarray, held: np.ndarray, seeds: np.ndarray, weights: np.ndarray, signs: np.ndarray
    ) -> None:
        size, groups = len(signs), _SeedGroups(z, held, seeds)
        prior_mean = np.repeat([_LEVEL, 0.0], size)
        precisions = np.repeat([_LEVEL_SPREAD, _SLOPE_SPREAD], size) ** -2
        weights = groups.members @ weights / groups.members.sum(1)

        def evaluate(curves: np.ndarray) -> tuple[float, float, np.ndarray]:
            """The log-posterior at the likeliest coupling, that coupling, and each group's score."""
            (coupled, by_coupled), (apart, by_apart) = groups.coupled(curves), groups.independent(curves)
            mixtures = apart + np.outer(_COUPLINGS, coupled - apart)
            fits = np.log(mixtures) @ weights
            best = fits.argmax()
            scores = (by_apart + _COUPLINGS[best] * (by_coupled - by_apart)) / mixtures[best, :, None]
            return fits[best] - precisions @ np.square(curves - prior_mean) / 2, _COUPLINGS[best], scores

        curves = np.append(np.full(size, 2 + np.log(size)), signs)
        reached, coupling, scores = evaluate(curves)
        for _ in range(_ITERATIONS):
            step = np.linalg.solve(
                scores.T * weights @ scores + np.diag(precisions),
                weights @ scores - precisions * (curves - prior_mean),
            )
            before = reached
            for trial in curves + 0.5 ** np.arange(_HALVINGS)[:, None] * step:
                if (found := evaluate(trial))[0] > reached:
                    curves, (reached, coupling, scores) = trial, found
                    break
            if reached - before < _SETTLED:
                break
        self._curves = curves
        self.coupling = coupling
        """The share of the seeds that fix a threshold for each entry."""

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return _product(self._curves, z)[0]


class _SeedGroups:
    """Gives the likelihood of the outcomes in each group of calls on one seed, and its gradient."""

    def __init__(self, z: np.ndarray, held: np.ndarray, seeds: np.ndarray) -> None:
        self._z, self._held = z, held
        order = np.argsort(seeds, kind="stable")
        place = (np.arange(len(z)) - np.searchsorted(seeds[order], seeds[order])) % _GROUP
        group = np.cumsum(place == 0) - 1
        self.members = scipy.sparse.csr_array((np.ones(len(z)), (group, order)))
        """(groups, calls)."""
        calls = np.zeros((group[-1] + 1, _GROUP), int)
        holding, failing = np.zeros((2, *calls.shape), bool)
        calls[group, place], holding[group, place], failing[group, place] = order, held[order], ~held[order]

        # By inclusion and exclusion there is a term for each subset of a group's failed calls: the chance that those
        # would hold together with the calls that did.
        subsets = (np.arange(2**_GROUP)[:, None] >> np.arange(_GROUP) & 1).astype(bool)
        owners, subset = np.nonzero(~(subsets & ~failing[:, None]).any(2))
        together = holding[owners] | subsets[subset]
        some = together.any(1)
        self._all_failed = ~holding.any(1)  # then the empty subset's term is 1
        owners, together, signs = owners[some], together[some], (-1.0) ** subsets[subset[some]].sum(1)
        self._terms = scipy.sparse.csr_array((signs, (owners, np.arange(len(owners)))))
        self._least = np.full((len(owners), z.shape[1]), np.inf)
        self._greatest = -self._least
        for members, counted in zip(calls[owners].T, together.T, strict=True):
            np.minimum(self._least, z[members], out=self._least, where=counted[:, None])
            np.maximum(self._greatest, z[members], out=self._greatest, where=counted[:, None])

    def coupled(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """If the seed fixes the thresholds, calls hold together just when the least safe value of each entry does."""
        rising = curves.reshape(2, -1)[1] > 0
        chances, gradients = _product(curves, np.where(rising, self._least, self._greatest))
        return (self._all_failed + self._terms @ chances).clip(0), self._terms @ gradients

    def independent(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances, gradients = _product(curves, self._z)
        each = _NEVER + np.where(self._held, chances, 1 - chances)
        scores = gradients * (np.where(self._held, 1, -1) / each)[:, None]
        likelihoods = np.exp(self.members @ np.log(each))
        return likelihoods, likelihoods[:, None] * (self.members @ scores)


def _product(curves: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chances at `z`, and their gradients by the curves' levels and then by their slopes."""
    levels, slopes = curves.reshape(2, -1)
    factors = scipy.special.expit(levels + slopes * z)
    chances = factors.prod(1)
    by_levels = chances[:, None] * (1 - factors)
    return chances, np.hstack([by_levels, by_levels * z])
