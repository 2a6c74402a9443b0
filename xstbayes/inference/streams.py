"""The random streams of a fit. Each stage has its own, so that a resumed fit draws what a whole one would."""

from enum import IntEnum


class Stage(IntEnum):
    """What follows the seed in a stream's key."""

    START = 0  # hidden values, before any parameter is drawn
    DISPERSAL = 1  # the chains' starts
    SWEEPS = 2
    WARM_UP = 3  # the proposals that it fits
    LATENT = 4  # fields and coefficients, given the hyperparameters
    STRATA = 5
    EMULATION = 6
    RESAMPLING = 7
    TILES = 10  # the draws from the prior that they share
