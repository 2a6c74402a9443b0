"""What a fit keeps of its tiles, and each `Tile` from that.

A tiled fit keeps no fields. Its `tiles` are a small Dataset, with the coefficients in their own units:

    centre          (tile)                          the site at each tile's middle
    members         (tile, slot)                    its sites, padded with -1
    values          (tile, parameter)               its hyperparameters
    coefficients    (tile, coefficient)             the mean of its coefficients
    regional_root   (tile, coefficient, departure)  a root of their prior covariance about the network's
    network_mean    (coefficient)                   the network's coefficients
    network_root    (coefficient, departure)        a root of their covariance
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.parameters.parameter import Values
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.problem import Problem
from xstbayes.results.draws import report, reported
from xstbayes.results.labelling import by_parameter
from xstbayes.results.outcome import Outcome
from xstbayes.spatial.crs import position_names, read_crs, with_crs
from xstbayes.tiling.adapting import RegionalCoefficients
from xstbayes.tiling.conditioning import Tile
from xstbayes.tiling.cutting import Cutter, rows_of
from xstbayes.tiling.layout import Blend, Layout

_NO_SITE = -1


@dataclass(frozen=True)
class TileEstimates:
    """What a fit has learnt of its tiles. The coefficients are in the solvers' basis."""

    values: list[Values]
    regional: RegionalCoefficients
    network_mean: Array
    network_root: Array


def record_tiles(problem: Problem, layout: Layout, members: list[Array], estimates: TileEstimates) -> xr.Dataset:
    """Return the Dataset that a fit keeps."""
    padded = np.full((len(members), max(map(len, members))), _NO_SITE)
    for slots, sites in zip(padded, members, strict=True):
        slots[: len(sites)] = sites
    basis = problem.coefficients.basis
    origin = problem.origin(estimates.values[0])  # which only follows parameters that the tiles share
    variables = {
        "centre": ("tile", layout.centre_sites),
        "members": (("tile", "slot"), padded),
        "values": (("tile", "parameter"), [report(problem, values) for values in estimates.values]),
        "coefficients": (("tile", "coefficient"), origin + estimates.regional.means @ basis.T),
        "regional_root": (("tile", "coefficient", "departure"), basis @ estimates.regional.roots),
        "network_mean": ("coefficient", origin + basis @ estimates.network_mean),
        "network_root": (("coefficient", "departure"), basis @ estimates.network_root),
    }
    coords = {
        "parameter": np.array([parameter.key for parameter in reported(problem)], dtype=object),
        "coefficient": np.array([parameter.key for parameter in problem.coefficients.parameters], dtype=object),
    }
    return xr.Dataset(variables, coords)


class TiledNetwork:
    """A network with the `record` of its tiles."""

    def __init__(self, labelled: LabelledProblem, record: xr.Dataset) -> None:
        self.labelled = labelled
        self._record = record
        self.layout = Layout(labelled.structure.metric, labelled.places.xy, record["centre"].values)

    @classmethod
    def of(cls, outcome: Outcome) -> "TiledNetwork":
        assert outcome.tiles is not None
        return cls(outcome.labelled, outcome.tiles)

    def __len__(self) -> int:
        return len(self.layout)

    @cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self.labelled, self.layout.ranks)

    @cached_property
    def members(self) -> list[Array]:
        """Each tile's sites."""
        return [slots[slots != _NO_SITE] for slots in self._record["members"].values]

    @property
    def largest(self) -> Tile:
        """The tile with the most sites."""
        return self.tile(int(np.argmax([len(sites) for sites in self.members])))

    def _in_basis(self, coefficients: Array) -> Array:
        """Return (coefficient, ...) changes in the solvers' basis."""
        linear = self.labelled.problem.coefficients
        return np.linalg.solve(linear.basis[~linear.fixed], coefficients[~linear.fixed])

    def tile(self, number: int, sites: Array | None = None) -> Tile:
        """Return a tile, or one with its parameters on other `sites`."""
        record = self._record
        sites = self.members[number] if sites is None else sites
        values = dict(zip(record["parameter"].values.tolist(), record["values"].values[number].tolist(), strict=True))
        network_mean = self._in_basis(record["network_mean"].values - self.labelled.problem.origin(values))
        network_root = self._in_basis(record["network_root"].values)
        regional_root = self._in_basis(record["regional_root"].values[number])

        problem = self._cutter.problem_at(sites)
        coefficients = problem.coefficients.with_prior(network_mean, np.hstack([network_root, regional_root]))
        return Tile(
            name=self.layout.describe(number),
            sites=sites,
            row_ranks=self._cutter.row_ranks(sites),
            problem=replace(problem, coefficients=coefficients),
            values=values,
            network_root=network_root,
            regional_root=regional_root,
        )

    def home_rows(self, number: int) -> Array:
        """Return the rows of the network's system that are at home in a tile."""
        return rows_of(self.labelled.structure, np.flatnonzero(self.layout.homes == number))

    def is_home(self, number: int) -> Array:
        """Return which of a tile's own rows are at home in it."""
        return np.isin(rows_of(self.labelled.structure, self.members[number]), self.home_rows(number))

    def parameters(self) -> dict[str, Array]:
        """Return the (tile,) values of each coefficient and then of each `reported` parameter, by its key."""
        record = self._record
        keys = [*record["coefficient"].values, *record["parameter"].values]
        return dict(zip(keys, np.hstack([record["coefficients"].values, record["values"].values]).T, strict=True))

    def table(self) -> xr.Dataset:
        """Return the tiles as users see them."""
        labelled = self.labelled
        problem = labelled.problem
        data = labelled.points.data
        centres = self.layout.centre_sites
        coords = {name: ("tile", data[name].values[centres], data[name].attrs) for name in position_names(data)[:2]}
        coords["tile"] = ("tile", np.arange(len(self)), {})

        value_counts = problem.frame.observed.sum(axis=1)
        counts = {
            "sites": [len(sites) for sites in self.members],
            "home_sites": np.bincount(self.layout.homes, minlength=len(self)),
            "observations": [value_counts[rows_of(labelled.structure, sites)].sum() for sites in self.members],
        }
        estimates = np.column_stack(list(self.parameters().values()))
        variables = {name: ("tile", count) for name, count in counts.items()}
        table = xr.Dataset(variables, coords).assign(by_parameter(labelled, estimates, ("tile",)))
        return with_crs(table, read_crs(data))


def largest_problem(outcome: Outcome) -> Problem:
    """Return the largest problem that a prediction solves: the fit's, or that of its largest tile."""
    return outcome.labelled.problem if outcome.tiles is None else TiledNetwork.of(outcome).largest.problem


@dataclass(frozen=True)
class RegionalValues:
    """A tiled fit's hyperparameters by place, without its data, for another fit to take over."""

    blend: Blend
    values: xr.DataArray  # (tile, parameter)

    @classmethod
    def of(cls, outcome: Outcome) -> "RegionalValues":
        assert outcome.tiles is not None
        return cls(TiledNetwork.of(outcome).layout.blend, outcome.tiles["values"])

    def given_to(self, outcome: Outcome) -> Outcome:
        """Return a tiled fit each of whose tiles has the values from where its centre lies."""
        assert outcome.tiles is not None
        tiles = outcome.tiles
        homes = self.blend.homes(outcome.labelled.places.xy[tiles["centre"].values])
        values = self.values.isel(tile=homes).sel(parameter=tiles["parameter"])
        return replace(outcome, tiles=tiles.assign(values=values))
