"""What each kind of prediction reads from its target. A formula that it does not need is never evaluated."""

from dataclasses import dataclass

from xstbayes.formula.features import PARTS, Part
from xstbayes.problem.labelled import LabelledProblem

#: The parts of the design that set the errors' variance.
ERRORS: tuple[Part, ...] = ("noise", "error")
#: The parts of the design that say how much was exposed or sampled.
EXPOSURES: tuple[Part, ...] = ("offset", "trials")


@dataclass(frozen=True)
class Needs:
    """The parts of the design that a prediction evaluates, and any other variables that it reads."""

    parts: tuple[Part, ...] = ()
    optional: tuple[Part, ...] = ()  # those of the parts that are left out if the target has no exposure
    extra_variables: tuple[str, ...] = ()  # which are no part of the design

    @classmethod
    def of_draws(cls, labelled: LabelledProblem, latent: bool, weights: str | None) -> "Needs":
        """Return the needs of draws of an observation, or of its mean if they are `latent`."""
        extra_variables = (weights,) if weights else ()
        if not latent:
            return cls(PARTS, extra_variables=extra_variables)
        # Under a link, even the mean of an observation depends on the nugget.
        errors = ERRORS if labelled.structure.likelihood.family.link else ()
        return cls(("mean", *errors, *EXPOSURES), optional=EXPOSURES, extra_variables=extra_variables)

    @classmethod
    def of_signal(cls, noisy: bool = False) -> "Needs":
        """Return the needs of what lies on the model's scale, which the trials do not enter."""
        errors = ERRORS if noisy else ()
        return cls(("mean", *errors, "offset"), optional=("offset",))
