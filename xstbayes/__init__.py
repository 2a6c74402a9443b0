"""Bayesian modelling of data measured at places over time, for xarray."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

from xstbayes import accessor as accessor

if TYPE_CHECKING:
    from xstbayes import datasets as datasets
    from xstbayes.data import transforms as transforms
    from xstbayes.evaluation.criteria import compare as compare
    from xstbayes.evaluation.scores import score as score
    from xstbayes.exploration.basis import basis_scores as basis_scores
    from xstbayes.exploration.basis import site_coefficients as site_coefficients
    from xstbayes.exploration.basis import smooth_basis as smooth_basis
    from xstbayes.exploration.variogram import fit_variogram as fit_variogram
    from xstbayes.fit import Fit as Fit
    from xstbayes.fit import open_fit as open_fit
    from xstbayes.models.autoregressive import AR as AR
    from xstbayes.models.dynamic_lm import DynamicLM as DynamicLM
    from xstbayes.models.gp import GP as GP
    from xstbayes.models.gpp import GPP as GPP
    from xstbayes.models.separable import Separable as Separable
    from xstbayes.models.spde import SPDE as SPDE
    from xstbayes.models.sum import Sum as Sum
    from xstbayes.models.temporal_basis import TemporalBasis as TemporalBasis
    from xstbayes.parameters import priors as priors
    from xstbayes.prediction import aggregates as aggregates
    from xstbayes.readers.cf import from_dataset as from_dataset
    from xstbayes.readers.tabular import from_dataframe as from_dataframe
    from xstbayes.readers.tabular import read_csv as read_csv
    from xstbayes.spatial.grids import grid as grid
    from xstbayes.spatial.meshes import mesh as mesh
    from xstbayes.storage.stores import open_dataset as open_dataset
    from xstbayes.warn import ConvergenceWarning as ConvergenceWarning

__version__ = "0.1.0"

# Loaded on first use, so that importing the package costs little more than importing xarray.
_MODULES = {
    "aggregates": "prediction.aggregates",
    "datasets": "datasets",
    "priors": "parameters.priors",
    "transforms": "data.transforms",
}
_NAMES = {
    "AR": "models.autoregressive",
    "ConvergenceWarning": "warn",
    "DynamicLM": "models.dynamic_lm",
    "Fit": "fit",
    "GP": "models.gp",
    "GPP": "models.gpp",
    "SPDE": "models.spde",
    "Separable": "models.separable",
    "Sum": "models.sum",
    "TemporalBasis": "models.temporal_basis",
    "basis_scores": "exploration.basis",
    "compare": "evaluation.criteria",
    "fit_variogram": "exploration.variogram",
    "from_dataframe": "readers.tabular",
    "from_dataset": "readers.cf",
    "grid": "spatial.grids",
    "mesh": "spatial.meshes",
    "open_dataset": "storage.stores",
    "open_fit": "fit",
    "read_csv": "readers.tabular",
    "score": "evaluation.scores",
    "site_coefficients": "exploration.basis",
    "smooth_basis": "exploration.basis",
}
__all__ = sorted([*_MODULES, *_NAMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"xstbayes.{_MODULES[name]}")
    if name in _NAMES:
        return getattr(import_module(f"xstbayes.{_NAMES[name]}"), name)
    raise AttributeError(f"module 'xstbayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


# The modules that a release's manual named, and where they are now.
_MOVED = {
    "xstbayes.data.basis": "exploration.basis",
    "xstbayes.data.cf": "readers.cf",
    "xstbayes.data.tables": "readers.tabular",
    "xstbayes.evaluation.variogram": "exploration.variogram",
    "xstbayes.models.priors": "parameters.priors",
}


class _MovedModules:
    """Lets a program import a module by the name that it was released under."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"xstbayes.{_MOVED[module.__name__]}")


sys.meta_path.append(_MovedModules())
