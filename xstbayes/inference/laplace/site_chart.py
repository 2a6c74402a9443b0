"""Coordinates about a peak in which the posterior of the cheap parameters is compact.

The cheap parameters are mostly the logs of each site term's sill, range and nugget. Three changes are made in turn:

1. The sill gives way to the semivariance at a short distance h, γ = sill · (1 − correlation(h)). A sill may grow with
   its range, and this straightens that thin ridge.
2. γ and the nugget give way to their sum and their ratio, as in `trades`, since either may take the other's place.
3. Each offset d from the peak becomes the coordinate c = a · asinh(d / a), where a is `_LINEAR_REACH`. That draws in
   the long arms.

The first two keep volumes, so the log Jacobian of the way back is Σ log cosh(c / a).
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import SiteTerm
from xstbayes.inference.laplace.trades import from_sum_and_ratio, to_sum_and_ratio
from xstbayes.inference.objective import Objective
from xstbayes.inference.proposals.mixtures import Mixture

# The sites pin down the semivariance at about this share of a typical range, whatever the sill and the range.
_PINNED_SHARE = 0.25
# A semivariance under this share of the sill is rounding.
_LEAST_SEMIVARIANCE = 1e-9
# Offsets up to about this, on the unconstrained scale, are left as they are.
_LINEAR_REACH = 1.2
# The argument of `sinh` is clipped to this, which is beyond any posterior and short of overflow.
_GREATEST_SINH_ARGUMENT = 6.0
# The chart's Jacobian is taken by forward differences of this width, since a first proposal need only be rough.
_DIFFERENCE = 1e-3


class SiteChart:
    """The change between (point, cheap parameter) values and their coordinates about the peak `z`.

    Attributes
    ----------
    arm_columns : the coordinates along which the posterior may have arms. They are all but the sums.
    """

    def __init__(self, objective: Objective, z: Array) -> None:
        self._space = objective.problem.space
        self._places = objective.cheap
        self._peak_values, _ = self._space.decode(z)

        column_of = {self._space.free[place]: column for column, place in enumerate(objective.cheap)}
        surfaces = objective.problem.structure.of(SiteTerm)
        # Surfaces may share a variogram.
        variograms = dict.fromkeys(variogram for surface in surfaces for variogram in surface.by_response)
        # These are pairs of columns, in which both parameters are free.
        self._sills_and_decays: list[tuple[int, int]] = []
        self._sills_and_nuggets: list[tuple[int, int]] = []
        for variogram in variograms:
            if variogram.sill not in column_of:
                continue
            if variogram.decay in column_of:
                self._sills_and_decays.append((column_of[variogram.sill], column_of[variogram.decay]))
            if variogram.nugget in column_of:
                self._sills_and_nuggets.append((column_of[variogram.sill], column_of[variogram.nugget]))

        self._straightened_peak = self._straightened(z[None, objective.cheap])[0]
        sum_columns = [sill for sill, _ in self._sills_and_nuggets]
        self.arm_columns = np.setdiff1d(np.arange(len(column_of)), sum_columns)

    def coordinates(self, points: Array) -> Array:
        """Return the coordinates of (point, cheap parameter) values."""
        offsets = self._straightened(points) - self._straightened_peak
        return _LINEAR_REACH * np.arcsinh(offsets / _LINEAR_REACH)

    def points(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the cheap parameters at these coordinates, and the log Jacobian of each point."""
        scaled = np.clip(coordinates / _LINEAR_REACH, -_GREATEST_SINH_ARGUMENT, _GREATEST_SINH_ARGUMENT)
        points = self._straightened_peak + _LINEAR_REACH * np.sinh(scaled)
        for sill, nugget in self._sills_and_nuggets:
            from_sum_and_ratio(points, sill, nugget)
        for sill, decay in self._sills_and_decays:
            points[:, sill] -= self._log_unit_semivariances(points, decay)
        return points, np.log(np.cosh(scaled)).sum(axis=1)

    def convert(self, mixture: Mixture) -> Mixture:
        """Return a mixture over the cheap parameters in these coordinates, to first order."""
        means = self.coordinates(mixture.means)
        steps = _DIFFERENCE * np.eye(len(self._places))
        changes = [self.coordinates(mixture.means + step) - means for step in steps]
        jacobians = np.stack(changes, axis=2) / _DIFFERENCE  # (component, coordinate, cheap parameter)
        return Mixture(mixture.weights, means, jacobians @ mixture.covariances @ jacobians.mT)

    def _straightened(self, points: Array) -> Array:
        """Return the points after the first two changes."""
        points = points.copy()
        for sill, decay in self._sills_and_decays:
            points[:, sill] += self._log_unit_semivariances(points, decay)
        for sill, nugget in self._sills_and_nuggets:
            to_sum_and_ratio(points, sill, nugget)
        return points

    def _log_unit_semivariances(self, points: Array, decay_column: int) -> Array:
        """Return log (1 − correlation(h)) at each point, for the decay in one column."""
        place = self._places[decay_column]
        parameter = self._space.free[place]
        assert parameter.correlation is not None
        explored = self._space.constraints[place].value(points[:, decay_column])
        # A decay is explored as itself or as its range.
        decays = parameter.reach(self._peak_values) / explored if parameter in self._space.ranges else explored
        smoothness = parameter.smoothness_in(self._peak_values)
        correlations = parameter.correlation(decays * _PINNED_SHARE * parameter.start, smoothness)
        return np.log(np.maximum(1 - correlations, _LEAST_SEMIVARIANCE))
