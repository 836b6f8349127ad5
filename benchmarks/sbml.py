"""From an SBML file to its deterministic trajectory, beside libRoadRunner at the same accuracy.

The first run includes reading and code generation; the second reuses both. Times are seconds.

    python benchmarks/sbml.py [folder with SBML files]
"""

import sys
from pathlib import Path

import numpy as np
import roadrunner
from timing import best_of, machine, seconds

import symderiv as sd

TIMES = np.linspace(0, 10, 21)


def own(path):
    system = sd.mean_field(sd.load(path))
    return lambda: sd.simulate(system, TIMES)


def peer(path):
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance = 1e-10

    def run():
        runner.resetAll()
        return runner.simulate(TIMES[0], TIMES[-1], len(TIMES))

    return run


def measure(path):
    first, runs = {}, {}
    for prepare in (own, peer):
        loading, runs[prepare] = seconds(lambda prepare=prepare: prepare(path))
        first[prepare] = loading + seconds(runs[prepare])[0]
    again = best_of(runs, rounds=3)
    return first[own], first[own] / first[peer], again[own], again[own] / again[peer]


def main():
    default = Path(__file__).resolve().parents[2] / "shared/data/biomodels"
    paths = sorted(Path(sys.argv[1] if sys.argv[1:] else default).glob("*.xml"))
    if not paths:
        sys.exit("No SBML files found. Name a folder that holds some.")
    sd.simulate(sd.ODE({"x": "-x"}), TIMES, initial={"x": 1})  # imports are not timed
    print(machine())
    print(f"{'model':18}{'first run':>11}{'/ peer':>9}{'next run':>11}{'/ peer':>9}")
    rows = {path.stem: measure(path) for path in paths}
    rows["median"] = np.median(list(rows.values()), axis=0)
    for name, (first, first_ratio, again, again_ratio) in rows.items():
        print(f"{name:18}{first:11.3f}{first_ratio:9.2f}{again:11.4f}{again_ratio:9.1f}")


if __name__ == "__main__":
    main()
