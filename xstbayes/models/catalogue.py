"""The models by name."""

import pkgutil
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

from xstbayes.models.base import MODELS, Model
from xstbayes.models.gp import GP
from xstbayes.models.separable import Separable
from xstbayes.parameters import priors

ModelLike = Model | type[Model] | Literal["gp", "separable", "ar", "gpp", "spde", "dynamic_lm", "temporal_basis"] | str

# A model enters the catalogue when its class is defined.
for _module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    import_module(f"{__package__}.{_module.name}")


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("xstbayes.")


def stored_name(kind: type) -> str:
    """Return the name under which a model or a prior is stored. A user's class cannot take a built-in one's."""
    built_in = [*(each.__name__ for each in MODELS.values() if _is_built_in(each)), *priors.__all__]
    taken = kind.__name__.lower() in map(str.lower, built_in) and not _is_built_in(kind)
    return f"{kind.__module__}.{kind.__name__}" if taken else kind.__name__


def models() -> dict[str, type[Model]]:
    """Return every model's class by its name."""
    return {stored_name(kind): kind for kind in MODELS.values()}


def model_for(model: Any, has_time: bool, responses: int = 1) -> Model:
    """Return the model that a ``model=`` argument stands for."""
    if model is None:
        return Separable() if has_time else GP()
    if isinstance(model, str):
        by_name = {name.lower(): kind for name, kind in models().items()}
        model = by_name.get(model.lower().replace("_", "").replace("-", ""), model)
    if isinstance(model, type) and issubclass(model, Model):
        model = model()
    if not isinstance(model, Model):
        names = [name.lower() for name in models()]
        raise ValueError(f"Unknown model {model!r}. Give one such as stb.Separable(), or one of the names {names}.")
    if responses > 1 and not model.takes_several:
        raise ValueError(f"{model} takes one response. For several, use GP, Separable, GPP, SPDE or a Sum of those.")
    if model.needs_time and not has_time:
        raise ValueError(f"{model} needs two steps or more, and the data have one. Use model='gp' or 'spde'.")
    return model
