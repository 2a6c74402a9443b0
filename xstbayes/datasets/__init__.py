"""Example data sets.

Published ones are downloaded once from pinned addresses, or read from the folder that the environment
variable XSTBAYES_DATA names.
"""

from xstbayes.datasets.published import (
    australia,
    beijing,
    carolina_wrens,
    central_us,
    jura,
    los_angeles,
    new_england,
    new_york,
    new_york_grid,
    piemonte,
    spain,
    spain_boundary,
)
from xstbayes.datasets.simulated import simulated_ozone, simulated_weather

__all__ = [
    "australia",
    "beijing",
    "carolina_wrens",
    "central_us",
    "jura",
    "los_angeles",
    "new_england",
    "new_york",
    "new_york_grid",
    "piemonte",
    "simulated_ozone",
    "simulated_weather",
    "spain",
    "spain_boundary",
]
