"""Type names shared by every layer. Those of public arguments list the choices, so that an editor offers them."""

from collections.abc import Mapping, MutableMapping
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from numpy.typing import NDArray

if TYPE_CHECKING:
    import pyproj
    import zarr.abc.store

Array = NDArray[Any]

Method = Literal["mcmc", "laplace", "ml", "reml"]
FamilyName = Literal["gaussian", "student", "poisson", "negative_binomial", "binomial", "gamma", "tweedie"]
SolverName = Literal["banded", "kalman", "spectral", "gaps", "values", "independent", "sparse", "iterative"]
Distance = Literal["geodetic", "euclidean", "chordal"]
DistanceUnits = Literal["km", "m", "mile"]
#: Any other name must be one that was added to `CORRELATIONS`.
CorrelationName = Literal["exponential", "gaussian", "spherical", "matern", "cubic", "cauchy"] | str
Chunks = Mapping[str, int | None] | int | Literal["auto"]
StorageOptions = Mapping[str, Any]
CRSLike: TypeAlias = "pyproj.CRS | str | int"
StoreLike: TypeAlias = "str | PathLike[str] | zarr.abc.store.Store | MutableMapping[str, Any]"
