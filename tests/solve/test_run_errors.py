"""What a user reads when a run cannot start or cannot go on."""

import pytest

import symderiv as sd

MODEL = sd.birth_death({"n": ("b*n", "d*n")}, parameters={"d": 1})
GOOD = {"times": [0, 1], "parameters": {"b": 1}, "initial": {"n": 5}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {}}, "No value for the parameter b"),
        ({"parameters": {"bb": 1}}, "Unknown parameter 'bb'. Did you mean 'b'.*Known: b, d"),
        ({"parameters": {"b": float("nan")}}, "b is nan"),
        ({"parameters": {"b": "2*d", "d": "b"}}, "define one another"),
        ({"parameters": {"b": "n"}}, "holds the state n"),
        ({"parameters": {"b": "1/(d - 1)"}}, "value of b.*not a finite"),
        ({"parameters": {"b": -1}}, r"birth of n is negative \(-5\) at t = 0 in the state n = 5"),
        ({"parameters": {"b": "__import__('os')"}}, "value"),
        ({"initial": {}}, "No initial value for n"),
        ({"initial": {"m": 1}}, "Unknown state 'm'"),
        ({"initial": {"n": 2.5}}, "n is 2.5, but a count is a whole number"),
        ({"initial": {"n": -1}}, "n is -1"),
        ({"times": [0, 2, 1]}, r"times\[2\] = 1 follows 2"),
        ({"times": 10}, "such as"),
        ({"times": [0, float("inf")]}, "finite"),
        ({"paths": 0}, "paths must be a whole number"),
        ({"paths": 10**12}, "GB.*keep='moments'"),
        ({"seed": -1}, "seed"),
        ({"method": "euler"}, "Known: exact, tau-leap"),
        ({"keep": "means"}, "Known: paths, moments, events"),
        ({"keep": "moments"}, "at least 2 paths"),
        ({"pahts": 3}, "Did you mean 'paths'"),
        ({"stop": "t > 1"}, "about the states"),
        ({"stop": "n > top"}, "No value for top"),
        ({"sweep": {"c": [1, 2]}}, "Unknown parameter 'c'"),
        ({"sweep": {"b": 3}}, "list of numbers"),
        ({"executor": "cluster"}, "Dask client"),
    ],
)
def test_bad_requests(change, message):
    with pytest.raises(sd.SymderivError, match=message):
        sd.simulate(MODEL, **GOOD | change)


@pytest.mark.parametrize(
    ("birth", "death", "message"),
    [
        ("7.5 - n", 0, r"birth of n is negative \(-0.5\) at t = [0-9.]+ in the state n = 8"),
        ("1/(8 - n)", 0, r"birth of n is not finite \(inf\) at t = [0-9.]+ in the state n = 8"),
        ("1 - t", 0, r"birth of n is negative .* at t = [12]"),
        (0, 1, r"death of n makes a count negative at t = [0-9.]+ in the state n = 0"),
        ("n^2", 0, "population explodes"),
    ],
)
def test_faults_met_on_the_way_name_the_event_state_and_time(birth, death, message):
    with pytest.raises(sd.SimulationError, match=message):
        sd.simulate(sd.birth_death({"n": (birth, death)}), [0, 100], {}, {"n": 5}, seed=1)


def test_faults_of_an_sde():
    sde = sd.SDE({"x": "x^2"}, {"x": "sqrt(s*x)"}, domain={"x": (0, None)})
    for values, start, message in [
        ({"s": 0.01}, 1, "x is not finite before t = 2; the path was last seen at t = 0.5"),
        ({"s": 1}, -1, "outside its domain"),
        ({"s": -1}, 1, "root of s\\*x, which is negative"),
    ]:
        with pytest.raises(sd.SimulationError, match=message):
            sd.simulate(sde, [0, 0.5, 2], values, {"x": start}, seed=1, dt=1e-3)


def test_a_displayed_equation_is_not_simulated():
    with pytest.raises(sd.SimulationError, match="solve_master"):
        sd.simulate(sd.master_equation(MODEL), [0, 1])


def test_a_start_may_be_a_formula_and_may_name_the_counts_of_the_model():
    model = sd.birth_death({"n": (0, 0)}, size="K")
    run = sd.simulate(model, [0, 1], {"K": 100}, {"n": "0.07*K"})
    assert run["n"].values.tolist() == [[7, 7]]
    run = sd.simulate(sd.langevin(model, densities=["x"]), [0, 1], {"K": 100}, {"n": 7})
    assert run["x"].values.tolist() == [[0.07, 0.07]]
