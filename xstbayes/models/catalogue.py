"""The models by name."""

from typing import Any

from xstbayes.models import autoregressive, dynamic_lm, gp, gpp, separable, spde, temporal_basis  # noqa: F401
from xstbayes.models.base import MODELS, Model


def model_for(model: Any, has_time: bool) -> Model:
    """Return the model that a ``model=`` argument stands for."""
    if model is None:
        return separable.Separable() if has_time else gp.GP()
    if isinstance(model, str):
        by_name = {name.lower(): kind for name, kind in MODELS.items()}
        model = by_name.get(model.lower().replace("_", "").replace("-", ""), model)
    if isinstance(model, type) and issubclass(model, Model):
        model = model()
    if not isinstance(model, Model):
        names = [name.lower() for name in MODELS]
        raise ValueError(f"Unknown model {model!r}. Give one such as stb.Separable(), or one of the names {names}.")
    if model.needs_time and not has_time:
        raise ValueError(f"{model} needs two steps or more, and the data have one. Use model='gp' or 'spde'.")
    return model
