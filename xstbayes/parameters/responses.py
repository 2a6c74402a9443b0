"""Several responses in one system, whose rows are then pairs of a site and a response."""

import itertools
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.parameters.parameter import Coords, Parameter, Parameters, Role, Values, gather
from xstbayes.parameters.priors import LKJ

# By default, correlations near ±1 are a little less likely than the rest.
_CONCENTRATION = 2.0


@dataclass(frozen=True, eq=False)
class Responses:
    """Which site and which response each row is. A site's rows lie together, and a pair with no data has none."""

    names: tuple[str, ...]
    site_of: Array
    response_of: Array
    term_counts: tuple[int, ...]  # of each response's regression, which lie end to end

    def __len__(self) -> int:
        return len(self.names)

    @property
    def terms(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *self.term_counts]).tolist())]

    @cached_property
    def at_one_site(self) -> tuple[Array, ...]:
        """Each two different rows of a site, both ways round."""
        rows = np.arange(len(self.site_of))[:, None]
        nearby = np.clip(rows + np.arange(1 - len(self), len(self)), -1, len(rows))
        sites = np.append(self.site_of, -1)  # a row beyond either end is at no site
        first, place = np.nonzero((sites[nearby] == sites[rows]) & (nearby != rows))
        return first, nearby[first, place]

    def at_sites(self, sites: Array) -> "Responses":
        """Return the rows of some sites, given in order, with those sites numbered anew."""
        rows = np.isin(self.site_of, sites)
        return replace(self, site_of=np.searchsorted(sites, self.site_of[rows]), response_of=self.response_of[rows])

    def table(self, by_row: Array) -> Array:
        """Return (row, step) values as (response, site, step), with NaN where there is no row."""
        table = np.full((len(self), self.site_of[-1] + 1, by_row.shape[1]), np.nan)
        table[self.response_of, self.site_of] = by_row
        return table

    def rows(self, table: Array) -> Array:
        return table[self.response_of, self.site_of]


def of_response(parameter: Parameter, name: str) -> Parameter:
    return replace(parameter, coords=(*parameter.coords, ("response", name)))


def correlations(name: str, responses: tuple[str, ...], coords: Coords = (), role: Role = "field") -> Parameters:
    """Return the entries of a correlation matrix above its diagonal, row by row."""
    labels = ((("response", one), ("other_response", other)) for one, other in itertools.combinations(responses, 2))
    return tuple(Parameter(name, LKJ(_CONCENTRATION), 0.0, coords + pair, (-1.0, 1.0), role) for pair in labels)


@cache
def pairs(count: int) -> tuple[Array, ...]:
    """Return the two responses of each of `count` correlations."""
    return np.triu_indices(int(np.sqrt(2 * count)) + 1, 1)


def correlation_matrix(entries: Array) -> Array:
    """Return the matrix for each row of (..., pair) entries."""
    first, second = pairs(entries.shape[-1])
    matrix = np.ones((*entries.shape[:-1], second[-1] + 1, second[-1] + 1))
    matrix[..., first, second] = matrix[..., second, first] = entries
    return matrix


def from_partial_correlations(partial: Array) -> Array:
    """Return a correlation matrix's entries, given each pair's correlation with the earlier responses held."""
    root = np.tril(correlation_matrix(partial))
    root[..., 1:] *= np.sqrt(np.cumprod(1 - root[..., :-1] ** 2, axis=-1))
    first, second = pairs(partial.shape[-1])
    return (root @ root.mT)[..., first, second]


def to_partial_correlations(entries: Array) -> Array:
    root = np.linalg.cholesky(correlation_matrix(entries))
    columns, rows = pairs(len(entries))
    return root[rows, columns] / np.sqrt(1 - (np.cumsum(root**2, axis=1) - root**2)[rows, columns])


def covariance_root(variances: Parameters, correlation: Parameters, values: Values) -> Array:
    """Return the lower-triangular root of a covariance between the responses."""
    sds = np.sqrt(gather(variances, values))
    return sds[:, None] * np.linalg.cholesky(correlation_matrix(gather(correlation, values)))
