"""The paper's experiment, on the bunny video: its Tables 1 and 2, and its picture of the frames.

As in the paper, a frame's 116 rows are the components, its 256 columns the samples, no mean is
removed, and frames count from 1. The paper does not name its five nodes; these keep frame 57 a node
and frame 70 not. Give a path to save the picture.
"""

import sys
import warnings

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import daskinterp as di
from benchmarks import datasets

NODES = {3: [18, 57, 83], 5: [18, 31, 57, 83, 96]}
PRINTED = {
    "paper's filter, p = 3": (9.06e6, 9.12e6),
    "paper's filter, p = 5": (3.67e6, 3.64e6),
    "Wiener filter per frame": (2.34e8, 2.65e8),
    "RLS per frame": (9.41e7, 9.77e7),
}


def estimates(y: xr.DataArray, x: xr.DataArray) -> dict[str, xr.DataArray]:
    def estimate(**settings: object) -> xr.DataArray:
        return di.fit(y, x, alpha="frame", samples="column", center=False, **settings).apply(y).compute()

    found = {}
    for p, nodes in NODES.items():
        oldest_first = [di.Shift(frame=steps) for steps in reversed(range(p))]
        for name, terms in (("", oldest_first), (", newest first", oldest_first[::-1])):
            found[f"paper's filter, p = {p}{name}"] = estimate(method="interpolation", terms=terms, nodes=nodes)
    # These two are given x at every frame, so their errors are those of a fit, not of a prediction.
    found["Wiener filter per frame"] = estimate(method="wiener")
    found["RLS per frame"] = estimate(method="rls")
    found["2 y"] = 2 * y
    default = di.fit(y, x, alpha="frame", samples=["row", "column"], nodes=NODES[5])
    return found | {"default filter, five nodes": default.apply(y).compute()}


def tables(found: dict[str, xr.DataArray], x: xr.DataArray) -> pd.DataFrame:
    rows = {}
    for name, estimate in found.items():
        squares = ((estimate - x) ** 2).sum(["row", "column"])
        printed = PRINTED.get(name, (None, None))
        rows[name] = {
            "frame 57": float(squares.sel(frame=57)),
            "paper, 57": printed[0],
            "frame 70": float(squares.sel(frame=70)),
            "paper, 70": printed[1],
            "mean off the nodes": float(squares.drop_sel(frame=NODES[5]).mean()),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def picture(frames: dict[str, xr.DataArray]) -> Figure:
    figure = Figure(figsize=(5.6, 1.45 * len(frames)), layout="constrained")
    for axes, (name, video) in zip(figure.subplots(len(frames), 2), frames.items(), strict=True):
        for ax, frame in zip(axes, (57, 70), strict=True):
            ax.imshow(video.sel(frame=frame), cmap="gray", vmin=0, vmax=255)
            ax.set_title(f"{name}, frame {frame}", fontsize=8)
            ax.set_axis_off()
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", di.DaskinterpWarning)
    y, x = (video.astype(float).assign_coords(frame=video.frame + 1) for video in datasets.video("bunny"))
    found = estimates(y, x)
    print("Squared error of a frame, summed over its pixels")
    print(tables(found, x).to_string(float_format="{:.2e}".format, na_rep="-"))
    if sys.argv[1:]:
        shown = {name: found[name] for name in (*PRINTED, "default filter, five nodes")}
        picture({"reference": x, "observed": y, **shown}).savefig(sys.argv[1], dpi=100)
