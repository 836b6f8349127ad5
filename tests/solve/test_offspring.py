import numpy as np
import pytest
from scipy import stats

import symderiv as sd

RICKER = sd.offspring_chain(parameters={"b": 0.05, "k": 3, "alpha": 1}, initial={"n": 4})


def test_three_generations_follow_the_transition_matrix():
    counts = np.arange(300)
    matrix = stats.nbinom.pmf(counts, 3, 1 / (1 + counts * np.exp(-0.05 * counts))[:, None])
    law = np.linalg.matrix_power(matrix, 3)[4]
    final = sd.simulate(RICKER, [0, 3], paths=40_000, seed=1)["n"].isel(time=-1)
    observed = np.cumsum(np.bincount(final, minlength=300)[:300]) / 40_000
    assert abs(observed - law.cumsum()).max() < 1.95 / 200  # Kolmogorov's bound at 0.001


def test_the_seed_fixes_paths_and_moments():
    paths = sd.simulate(RICKER, range(6), paths=50, seed=2)
    moments = sd.simulate(RICKER, [0, 5], paths=50, seed=2, keep="moments")
    assert paths["n"].dims == ("path", "time") and paths.attrs["seed"] == 2
    np.testing.assert_allclose(moments["E[n]"], paths["n"].mean("path")[[0, 5]])
    np.testing.assert_allclose(moments["Var[n]"], paths["n"].var("path", ddof=1)[[0, 5]])


def test_extinction_is_final_even_where_survival_is_infinite_at_zero():
    chain = sd.offspring_chain("gompertz")
    run = sd.simulate(chain, range(40), {"b": 2, "k": 1, "alpha": 2}, {"n": 1}, paths=20, seed=3)
    assert (run["n"].isel(time=-1) == 0).all()


def test_a_parameter_may_follow_the_generation():
    run = sd.simulate(RICKER, range(4), {"b": "piecewise(0, t < 2, 1000)", "k": 30}, seed=4)
    assert list(run["n"].values[0] > 0) == [True, True, True, False]


def test_offspring_of_different_parents_covary():
    draws = sd.sample_offspring(RICKER, 4, paths=100_000, seed=5)["offspring"].values
    p = np.exp(-0.2)
    np.testing.assert_allclose(np.cov(draws.T), 3 * p**2 + 3 * p * np.eye(4), rtol=0.04)


@pytest.mark.parametrize(
    ("survival", "options", "message"),
    [
        ("1 - n/2", {}, "survival is -1 at n = 4"),
        ("1000", {}, "passes 1e"),
        ("1", {"times": [0, 0.5]}, "whole steps"),
        ("1", {"initial": {"n": 1.5}}, "whole number"),
        ("1", {"parameters": {"k": -1}}, "shape is -1"),
        ("1", {"keep": "events"}, "Unknown keep"),
        ("1", {"paths": 10**12}, "too large"),
    ],
)
def test_refusals(survival, options, message):
    chain = sd.offspring_chain(survival, parameters={"k": 3, "alpha": 1}, initial={"n": 4})
    with pytest.raises(sd.SimulationError, match=message):
        sd.simulate(chain, **{"times": [0, 20], "seed": 6} | options)
