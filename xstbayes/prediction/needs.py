"""What each kind of prediction reads from its target. A formula that it does not need is never evaluated."""

from dataclasses import dataclass

from xstbayes.formula.features import PARTS, Part
from xstbayes.problem.labelled import LabelledProblem

ERRORS: tuple[Part, ...] = ("noise", "error")
EXPOSURES: tuple[Part, ...] = ("offset", "trials")


@dataclass(frozen=True)
class Needs:
    parts: tuple[Part, ...] = ()
    optional: tuple[Part, ...] = ()  # those of the parts that are left out if the target has no exposure
    others: tuple[str, ...] = ()  # variables that are no part of the design

    @classmethod
    def of_draws(cls, labelled: LabelledProblem, latent: bool, weights: str | None) -> "Needs":
        """Under a link, even the mean of an observation depends on the nugget."""
        others = (weights,) if weights else ()
        if not latent:
            return cls(PARTS, (), others)
        errors = ERRORS if labelled.structure.likelihood.family.link else ()
        return cls(("mean", *errors, *EXPOSURES), EXPOSURES, others)

    @classmethod
    def of_signal(cls, noisy: bool = False) -> "Needs":
        """Return the needs of what lies on the model's scale, which the trials do not enter."""
        return cls(("mean", *(ERRORS if noisy else ()), "offset"), ("offset",))
