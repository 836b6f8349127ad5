"""The density over trait and time."""

from typing import Any

import xarray as xr

from symderiv.errors import ModelError


def plot_density(result: xr.Dataset, ax: Any = None, path: int = 0, **style: Any) -> Any:
    """Draw one path's phi, or the mean where only moments were kept, and return the axes.

    `style` goes to `pcolormesh`.
    """
    name = next((key for key in ("phi", "E[phi]") if key in getattr(result, "data_vars", ())), None)
    if name is None:
        raise ModelError("plot_density takes the result of simulating a trait model.")
    density = result[name]
    if "path" in density.dims:
        if path not in density["path"]:
            raise ModelError(f"There is no path {path!r} among these {density.sizes['path']}.")
        density = density.sel(path=path)
    if set(density.dims) != {"time", "x"}:
        raise ModelError(
            f"The density must vary over time and x alone, but has {density.dims}. Choose one "
            "value of each swept parameter with .sel(...)."
        )
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    # One tall peak, such as a start at a single trait, must not wash out the rest.
    top = float(density.max("x").quantile(0.9))
    scale = {} if "norm" in style else {"vmin": 0.0, "vmax": top or None}
    style = {"cmap": "magma_r", "rasterized": True, **scale, **style}
    mesh = ax.pcolormesh(density["time"], density["x"], density.transpose("x", "time"), **style)
    clipped = mesh.norm.vmax < float(density.max())
    label = r"density $\phi$" if name == "phi" else r"mean density $\langle\phi\rangle$"
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="max" if clipped else "neither")
    ax.set(xlabel="time $t$", ylabel="trait $x$")
    return ax
