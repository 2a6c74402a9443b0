"""The plots of a Dataset: ``ds.stbayes.plot``."""

import xarray as xr

from xstbayes.plotting.checks import CheckPlots
from xstbayes.plotting.distributions import DistributionPlots
from xstbayes.plotting.maps import MapPlots
from xstbayes.plotting.series import SeriesPlots


class DataPlots(MapPlots, SeriesPlots, DistributionPlots, CheckPlots):
    """Plots of station data and of predictions, as ``ds.stbayes.plot``.

    Every method takes ``ax=`` and returns the axes. Labels come from the ``long_name`` and ``units``
    attributes. They need matplotlib, which the ``plot`` extra installs.

    | Of | Methods |
    | --- | --- |
    | Sites | `network`, `availability`, `map` |
    | Series | `series`, `autocorrelation`, `partial_autocorrelation`, `basis` |
    | Values | `histogram`, `normal_quantiles`, `scatter`, `variogram` |
    | A prediction | `map`, `spread`, `exceedance`, `bands` |
    | A prediction and observations | `pit`, `coverage`, `held_out` |

    Parameters
    ----------
    ds : Dataset

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> ozone = xr.DataArray([[41.0, 56.0, 48.0]], {"site": ["A"], "time": [1, 2, 3]}, attrs={"units": "ppb"})
    >>> DataPlots(xr.Dataset({"ozone": ozone})).series(ax=Figure().subplots()).get_ylabel()
    'ozone [ppb]'
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds
