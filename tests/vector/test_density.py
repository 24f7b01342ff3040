import numpy as np
import pytest

import tracenorm_torch as tn

GRID = np.linspace(-8, 8, 161)
SAMPLE = np.random.default_rng(0).normal(0.5, 1.2, 300)


def quadratics(x):
    return np.c_[x, x**2]


def test_the_unpenalised_log_quadratic_density_is_the_fitted_gaussian():
    track = tn.density_path(quadratics(SAMPLE), quadratics(GRID), 0.1, start=0, stop=0)
    mean, variance = SAMPLE.mean(), SAMPLE.var()
    expected = [mean / variance, -0.5 / variance, -(mean**2) / variance / 2 - np.log(2 * np.pi * variance) / 2]
    np.testing.assert_allclose([*track.coefs[0], track.intercepts[0]], expected, atol=1e-6)


def test_each_density_integrates_to_one_and_is_optimal():
    volumes = np.gradient(nodes := 8 * np.sin(np.linspace(-1.5, 1.5, 101)))
    track = tn.density_path(
        quadratics(SAMPLE), quadratics(nodes), volumes, penalty=tn.penalties.L2(), start=5, stop=0, step=0.5
    )
    masses = np.exp(track.coefs.numpy() @ quadratics(nodes).T + track.intercepts.numpy()[:, None]) * volumes
    np.testing.assert_allclose(masses.sum(1), 1, atol=1e-7)
    mismatch = quadratics(SAMPLE).mean(0) - masses @ quadratics(nodes)
    np.testing.assert_allclose(mismatch, track.lams[:, None] * track.coefs, atol=1e-6)


@pytest.mark.parametrize(
    ("nodes", "volumes", "options", "message"),
    [
        (GRID[:, None], 0.1, {}, "2 basis functions, but nodes has 1"),
        (quadratics(GRID), [0.1, 0.2], {}, "each of the 161 nodes"),
        (quadratics(GRID), -1, {}, "at least 0"),
        (quadratics(GRID), 0.1, {"method": "plain"}, "needs a step"),
    ],
)
def test_bad_input_is_refused_by_name(nodes, volumes, options, message):
    with pytest.raises(ValueError, match=message):
        tn.density_path(quadratics(SAMPLE), nodes, volumes, **options)
