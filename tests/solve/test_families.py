import numpy as np
import pytest

import symderiv as sd

RATES = {"n[i]": ("r[i]*n[i]", "n[i]*sum(a[i,j]*n[j], j)/K")}
FAMILY = sd.birth_death(RATES, types="m", size="K", parameters={"K": 100})
VALUES = {"r": [1.0, 0.8], "a": np.array([[1.0, 0.5], [0.25, 1.0]])}


def test_the_limit_settles_where_linear_algebra_says():
    run = sd.simulate(sd.mean_field(FAMILY), [0, 200], VALUES, {"n": [10, 20]}).isel(time=-1)
    assert np.allclose([run.n1, run.n2], 100 * np.linalg.solve(VALUES["a"], VALUES["r"]))
    assert run.attrs["m"] == 2


def test_the_replicator_equation_starts_from_counts_and_follows_them():
    times, start = [0, 1, 5], {"n": [10, 20]}
    counts = sd.simulate(sd.mean_field(FAMILY), times, VALUES, start)
    shares = sd.simulate(sd.mean_field(sd.frequencies(FAMILY)), times, VALUES, start)
    assert np.allclose(shares.p_n1, counts.n1 / (counts.n1 + counts.n2))


def test_a_family_runs_as_the_model_with_arrays_in_its_constructor():
    model = sd.birth_death(RATES, types=2, size="K", parameters=VALUES | {"K": 100})
    runs = (
        sd.simulate(system, [0, 1], values, {"n": 30}, paths=5, seed=3)
        for system, values in ((FAMILY, VALUES), (model, {}))
    )
    assert next(runs).equals(next(runs))


def test_a_run_may_change_the_number_of_types():
    family = sd.birth_death(RATES, types="m", parameters=VALUES | {"K": 1, "m": 2})
    run = sd.simulate(sd.mean_field(family), [0, 50], {"m": 4, "r": 1, "a": 1}, {"n": 1})
    assert np.isclose(run.n4[-1], 1 / 4)


@pytest.mark.parametrize(
    ("values", "start", "message"),
    [
        ({"r": 1, "a": 1}, 5, "m is not known"),
        ({"m": 2.5}, 5, "whole number"),
        (VALUES, [1, 2, 3], "shape"),
        (VALUES | {"m": 3}, 5, "shape"),
    ],
)
def test_bad_values_are_refused(values, start, message):
    with pytest.raises(sd.SimulationError, match=message):
        sd.simulate(sd.mean_field(FAMILY), [0, 1], values, {"n": start})
