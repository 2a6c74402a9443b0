"""Bayesian modelling of data measured at places over time, for xarray."""

from importlib import import_module
from typing import Any

from xstbayes import accessor as accessor

__version__ = "0.1.0"

# Loaded on first use, so that importing the package costs little more than importing xarray.
_MODULES = {
    "aggregates": "prediction.aggregates",
    "datasets": "datasets",
    "priors": "models.priors",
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
    "TemporalBasis": "models.temporal_basis",
    "basis_scores": "data.basis",
    "compare": "evaluation.criteria",
    "fit_variogram": "evaluation.variogram",
    "from_dataframe": "data.tables",
    "from_dataset": "data.cf",
    "grid": "spatial.grids",
    "mesh": "spatial.meshes",
    "open_dataset": "storage.stores",
    "open_fit": "fit",
    "read_csv": "data.tables",
    "score": "evaluation.scores",
    "site_coefficients": "data.basis",
    "smooth_basis": "data.basis",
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
