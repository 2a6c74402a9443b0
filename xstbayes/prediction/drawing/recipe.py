"""What every block of a prediction is drawn from, besides the posterior."""

from dataclasses import dataclass

from xstbayes._types import Array
from xstbayes.components.remainder import JointPlaces
from xstbayes.components.structure import ModelStructure
from xstbayes.components.timeline import Timeline
from xstbayes.prediction.drawing.measured import Measured
from xstbayes.prediction.targets.target import Targets


@dataclass(frozen=True)
class Recipe:
    """The model, the times and the kind of draw. Every block shares one recipe, so that the blocks agree."""

    structure: ModelStructure
    timeline: Timeline
    seed: int
    noisy: bool  # whether a draw is of an observation, and not of its mean
    together: JointPlaces | None  # the places whose draws are joint, if any are
    measured: Measured | None = None


def places_drawn_jointly(structure: ModelStructure, targets: Targets, wanted: Array) -> JointPlaces | None:
    """Return the `wanted` places for joint draws, or None if the nodes leave no remainder to correlate among them."""
    if wanted.any() and any(nodes.has_correlated_remainder for nodes in structure.nodes):
        return JointPlaces.of(targets.where, wanted)
    return None
