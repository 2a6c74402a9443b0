"""One model for several responses: each of its components, and its errors, gains a covariance between them."""

from dataclasses import replace

from xstbayes.components.base import VariogramParameters
from xstbayes.components.coregional import Coregional, CoregionalPart
from xstbayes.components.field import Field
from xstbayes.components.geometry import Geometry
from xstbayes.components.nodes import Unrelated
from xstbayes.components.structure import ModelStructure
from xstbayes.components.surface import Surface
from xstbayes.likelihoods.correlated import CorrelatedErrors
from xstbayes.models.base import Model
from xstbayes.models.setting import DataSetting
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.responses import Responses, correlations, of_response


def coregionalise(model: Model, settings: list[DataSetting], responses: Responses) -> ModelStructure:
    """Return the intrinsic model, or for a `Sum` the linear model of coregionalisation."""
    own_means = all(each.has_own_site_means for each in settings)
    settings = [replace(each, has_own_site_means=own_means) for each in settings]
    # The variances' priors follow each response's own scale, and all else is free of units.
    unit, *alone = (model.structure(each) for each in [replace(settings[0], spread=1.0), *settings])

    def for_each(parameters: list[Parameter | None]) -> Parameters:
        return tuple(
            of_response(each, name) for each, name in zip(filter(None, parameters), responses.names, strict=True)
        )

    components = []
    for component, *others in zip(unit.components, *(each.components for each in alone), strict=True):
        assert isinstance(component, Field | Surface)
        variograms: list[VariogramParameters] = [each.variogram for each in others]  # type: ignore[attr-defined]
        own, sills = component.variogram, for_each([each.sill for each in variograms])
        if isinstance(component, Field):
            # An initial sill is then a multiple of each response's sill, and the chain proposes it with the rest.
            initial = tuple(replace(each, role="field") for each in component.initial_sills)
            parts = [CoregionalPart(replace(component, initial_sills=initial), sills)]
            correlation = correlations("correlation", responses.names, own.sill.coords)
        else:
            assert own.nugget is not None
            apart = Surface(Unrelated(settings[0].sites, Geometry(unit.metric)), VariogramParameters(own.nugget))
            smooth = replace(component, variogram=replace(own, nugget=None))
            parts = [
                CoregionalPart(smooth, sills),
                CoregionalPart(apart, for_each([each.nugget for each in variograms])),
            ]
            correlation = correlations("site_correlation", responses.names, role="site")
        components.append(Coregional(tuple(parts), correlation, responses))
    nuggets = for_each([each.likelihood.nuggets[0] for each in alone])
    errors = CorrelatedErrors(
        nuggets, correlation=correlations("nugget_correlation", responses.names), responses=responses
    )
    return ModelStructure(components, errors, unit.metric, responses=responses)
