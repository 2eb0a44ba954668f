"""What later calls do to a quadratic model, against the true function."""

from types import SimpleNamespace

import numpy as np
import pytest

from spsa_torch import Box
from spsa_torch.tuning.cloud import Cloud
from spsa_torch.tuning.kriging import Kriging, Slopes
from spsa_torch.tuning.links import Link
from spsa_torch.tuning.space import Space

SPACE = Space({"x": Box([-9] * 2, 9)})


def plane(link, slope):
    """A model of one output that is level, and whose slopes have this standard error."""
    return SimpleNamespace(
        cloud=Cloud(SPACE, SPACE.start, np.eye(2)),
        features=lambda z: np.column_stack([np.ones(len(z)), z]),
        coefficients=np.zeros((1, 3)),
        covariances=np.diag([0.01, slope**2, slope**2])[None],
        columns=[1],
        links=[link],
        scales=[1 / (link.rate or 1)],
        rates=[bool(link.rate)],
        noises=[0.0],
        flat=[False],
    )


def test_a_measured_slope_is_weighed_against_the_models_and_says_nothing_of_the_level():
    surface, site = (
        plane(Link(-0.1, 0.9, True), slope=1),
        (np.zeros((1, 2)), np.zeros((1, 1)), np.full((1, 1), 1e-3)),
    )
    slopes = Slopes(1, np.array([[[0.5, 0], [-0.5, 0]]]), np.array([2.0]), np.array([3.0]))
    before, after = Kriging(surface, *site), Kriging(surface, *site, [slopes])
    assert after.gradients(np.zeros(2))[0] == pytest.approx([2 / (1 + 3), 0], abs=1e-3)
    np.testing.assert_allclose(after.predict(site[0]), before.predict(site[0]), atol=1e-9)


def test_means_that_refute_the_quadratic_widen_its_errors_between_them():
    def spike(points):
        return 100 * np.exp(-np.square(points[:, :1]))

    sites, between = np.linspace([-4, 0], [4, 0], 5), np.linspace([-3, 0], [3, 0], 4)
    model = Kriging(plane(Link(), slope=0.01), sites, spike(sites), np.full((5, 1), 0.01))
    means, errors = model.predict(between)
    assert (np.abs(means - spike(between)) < 3 * errors).all()
    assert model.predict(sites)[0] == pytest.approx(spike(sites), abs=0.1)
