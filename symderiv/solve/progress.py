"""A progress bar that shows only once a run has proved long."""

import sys
import time
from typing import Any

QUIET_SECONDS = 2.0


class Progress:
    """`shown` is True for a bar at once, False for none, and None for one on a long run."""

    def __init__(self, paths: int, shown: bool | None) -> None:
        self.paths = paths
        wait = QUIET_SECONDS if shown is None else 0.0 if shown else float("inf")
        self.appears = time.monotonic() + wait
        self.bar: Any = None

    def show(self, done: float) -> None:
        if self.bar is None and time.monotonic() >= self.appears:
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {n:,.0f}/{total:,} paths [{elapsed}<{remaining}]"
            self.bar = tqdm(
                total=self.paths, initial=done, bar_format=layout, leave=False, file=sys.stderr
            )
        if self.bar is not None:
            self.bar.update(min(done, self.paths) - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
