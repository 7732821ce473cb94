"""What people would write in xarray."""

import xarray as xr


def line_for_each_cell(y: xr.DataArray, x: xr.DataArray, alpha: str) -> xr.DataArray:
    """Least squares at x's alphas. The coefficients are computed once, and the estimate is lazy if y is."""
    seen = y.sel({alpha: x[alpha]})
    slope = xr.cov(seen, x, alpha, ddof=0) / seen.var(alpha)
    line = xr.Dataset({"slope": slope, "intercept": x.mean(alpha) - slope * seen.mean(alpha)}).astype(y.dtype).persist()
    return y * line.slope + line.intercept
