"""The compile cache, from fresh processes."""

import os
import subprocess
import sys

import numpy as np
import pytest

import symderiv as sd

SCRIPT = """
import sys, symderiv as sd
run = sd.simulate(sd.birth_death({"n": (0, sys.argv[1])}), [0, 1], initial={"n": 500}, seed=1)
(module,) = (m for name, m in sys.modules.items() if name.startswith("symderiv_"))
print(int(run["n"][0, -1]), sum(module.advance.stats.cache_misses.values()))
"""


def start(rate, **environment):
    settings = {
        k: v for k, v in os.environ.items() if k not in ("SYMDERIV_CACHE", "XDG_CACHE_HOME")
    }
    settings |= {name: str(value) for name, value in environment.items()}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, rate], env=settings, stdout=-1, text=True
    )


def finish(process):
    """The count at the end, and how many kernels were compiled."""
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return tuple(map(int, output.split()))


def test_two_writers_at_once_then_damage_then_another_model(tmp_path):
    first, second = map(finish, [start("n", SYMDERIV_CACHE=tmp_path) for _ in range(2)])
    assert first[0] == second[0] == pytest.approx(500 / np.e, abs=45)
    assert finish(start("n", SYMDERIV_CACHE=tmp_path)) == (first[0], 0)
    for path in [*tmp_path.glob("*.py"), *tmp_path.rglob("*.nb?")]:  # as a crash might leave them
        path.write_bytes(path.read_bytes()[:100])
    assert finish(start("n", SYMDERIV_CACHE=tmp_path)) == (first[0], 1)
    assert finish(start("n", SYMDERIV_CACHE=tmp_path)) == (first[0], 0)
    assert finish(start("50*n", SYMDERIV_CACHE=tmp_path)) == (0, 1)


def test_a_home_that_cannot_be_written_falls_back_to_a_private_folder(tmp_path):
    home = tmp_path / "home"
    home.write_text("a file, so that not even root can make folders in it")
    assert finish(start("n", HOME=home, TMPDIR=tmp_path))[1] == 1
    assert finish(start("n", HOME=home, TMPDIR=tmp_path))[1] == 0


def test_new_values_and_new_numbers_in_a_formula_compile_nothing():
    def run(birth, default):
        model = sd.birth_death(
            {"n": ("b", "d*n")}, parameters={"d": default}, initial={"n": default}
        )
        sd.simulate(model, [0, 1], {"b": birth})
        return {name for name in sys.modules if name.startswith("symderiv_")}

    assert run(1, 2) == run(3.5, 4)
    assert run("2 + 0.5*sin(3*t)", 2) == run("7 + 4*sin(0.1*t)", 3)


def test_importing_and_deriving_load_no_heavy_library():
    script = (
        "import sys, symderiv as sd; print(sd.langevin(sd.birth_death({'n': (1, 'n')})));"
        "assert not {'numba', 'xarray', 'matplotlib'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
