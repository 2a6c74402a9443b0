"""A `Problem` with all that puts its labels back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.structure import ModelStructure
from xstbayes.data import transforms
from xstbayes.data.clock import Clock
from xstbayes.data.points import Points
from xstbayes.formula.features import Design
from xstbayes.models.base import Model
from xstbayes.problem.problem import Problem
from xstbayes.problem.specification import Specification
from xstbayes.spatial.crs import Places


@dataclass(frozen=True, eq=False)
class LabelledProblem:
    """The arrays in `problem`, with the data, the design and the specification that they were made from."""

    spec: Specification
    responses: dict[str, Specification]  # what each would be fitted with alone
    everywhere: Points  # all the sites that were given
    points: Points  # those that have data
    places: Places  # their positions, with the CRS
    sites: Locations  # their positions and heights, as a field takes them
    design: Design
    problem: Problem

    @property
    def model(self) -> Model:
        return self.spec.model

    @property
    def transforms(self) -> list[transforms.Transform]:
        return [spec.transform for spec in self.responses.values()]

    def scale(self, response: str) -> str:
        """Return the name of the link or the transform that leads to a response's signal."""
        return self.structure.likelihood.family.link or self.responses[response].transform.name

    def signal_attrs(self, original: bool = False) -> tuple[str, dict[str, str]]:
        """Return the words for what is on the model's scale, or on the `original` one, and its units if it has any."""
        name, *others = self.responses
        if others:
            words = "the response" if original else "the response, on the model's scale"
            return words, {}
        if not original and self.scale(name) != "identity":
            return f"{self.scale(name)} {name}", {}
        attrs = self.data[name].attrs
        units = {"units": attrs["units"]} if "units" in attrs else {}
        return attrs.get("long_name", name), units

    def by_response(self, result: xr.Dataset) -> xr.Dataset:
        """Label a result's `response` dim, or drop it if there is one response."""
        if not self.structure.responses:
            return result.squeeze("response", drop=True)
        leading = [dim for dim in ("draw", "response") if dim in result.dims]
        return result.assign_coords(response=np.array(list(self.responses), dtype=object)).transpose(*leading, ...)

    def table(self, by_row: Array) -> Array:
        """Return the problem's (row, step) values as (response, site, step)."""
        return self.structure.responses.table(by_row) if self.structure.responses else by_row[None]

    def at_sites(self, sites: Array, problem: Problem) -> "LabelledProblem":
        """Return the labels of some of the sites that have data, with the problem at those sites."""
        points = replace(self.points, data=self.points.data.isel(site=sites))
        places = replace(self.places, xy=self.places.xy[sites], shape=(len(sites),))
        where = self.sites.as_network(sites)
        return replace(self, everywhere=points, points=points, places=places, sites=where, problem=problem)

    @property
    def description(self) -> dict[str, Any]:
        """The attributes that say what a result comes from."""
        names = list(self.responses)
        which = {"responses": names} if self.structure.responses else {"response": names[0]}
        return {**which, "formula": "; ".join(self.spec.formulas), "model": repr(self.model)}

    @property
    def structure(self) -> ModelStructure:
        return self.problem.structure

    @cached_property
    def data(self) -> xr.Dataset:
        """The variables that the model reads, on the dims that they came with."""
        return self.everywhere.as_given(self.everywhere.data)

    @cached_property
    def clock(self) -> Clock:
        return Clock.infer(self.points.data["date"].transpose("segment", "time").values)
