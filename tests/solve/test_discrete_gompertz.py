import numpy as np
import pytest

import symderiv as sd


def test_a_community_reaches_its_stationary_law():
    model = sd.DiscreteGompertz([1, 0], [[0.5, -0.4], [0.3, 0.6]], [[0.1, 0.02], [0.02, 0.2]])
    run = sd.simulate(model, [0, 40], {}, {"X1": 0, "X2": 0}, paths=50_000, seed=1, keep="moments")
    found = [float(run[name][-1]) for name in ("E[X1]", "Var[X1]", "Cov[X1,X2]", "Var[X2]")]
    np.testing.assert_allclose(found, [1.25, 0.21934866, -0.0308908, 0.32596983], atol=0.009)


def test_a_gompertz_sde_is_sampled_without_error_from_the_step():
    sde = sd.SDE({"Y": "r*Y*(log(50) - log(Y))"}, {"Y": "s*Y"})
    model = sd.discrete_gompertz(sde, step=2.5)
    run = sd.simulate(model, [0, 2.5, 7.5], {"r": 0.4, "s": 0}, {"Y": 2})
    np.testing.assert_allclose(run["Y"][0], 50 * 0.04 ** np.exp(-0.4 * run["time"]))
    with pytest.raises(sd.SimulationError, match="steps of 2.5"):
        sd.simulate(model, [0, 1], {"r": 0.4, "s": 0}, {"Y": 2})
