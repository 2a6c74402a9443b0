"""What every block of a prediction is drawn from, besides the posterior."""

from dataclasses import dataclass

from xstbayes._types import Array
from xstbayes.components.remainder import JointPlaces
from xstbayes.components.structure import ModelStructure
from xstbayes.components.timeline import Timeline
from xstbayes.prediction.drawing.measured import Measured
from xstbayes.prediction.targets.target import Targets
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.layout import Blend
from xstbayes.tiling.network import TiledNetwork


@dataclass(frozen=True)
class Recipe:
    """The model, the times and the kind of draw. Every block shares one recipe, so that the blocks agree."""

    structure: ModelStructure
    timeline: Timeline
    seed: int
    noisy: bool  # whether a draw is of an observation, and not of its mean
    together: JointPlaces | None  # the places whose draws are joint, if any are
    measured: Measured | None
    blend: Blend | None  # of a tiled fit

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        targets: Targets,
        seed: int,
        jointly: Array | None,
        noisy: bool = False,
        measured: Measured | None = None,
    ) -> "Recipe":
        """Return the recipe for draws that are joint at the places at which `jointly` is true, if that is given."""
        structure = outcome.labelled.structure
        blend = None if outcome.tiles is None else TiledNetwork.of(outcome).layout.blend
        together = None
        if jointly is not None and jointly.any() and any(nodes.has_correlated_remainder for nodes in structure.nodes):
            # Tiles can share waves, but each would make another exact factor.
            together = JointPlaces() if blend else JointPlaces.of(targets.where, jointly)
        return cls(structure, targets.timeline, seed, noisy, together, measured, blend)
