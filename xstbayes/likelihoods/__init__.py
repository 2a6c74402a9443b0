"""How observations arise from the signal, which is the trend plus every component.

Read `base` first, for what a family provides. Then read `poisson`, which is the shortest whole family.

What all families share:

- `base`: `Family`, the distribution of an observation at known parameters.
- `likelihood`: `Likelihood`, which builds a model's family from its parameters and its features.
- `catalogue`: the families by name.

Errors that add to the signal:

- `gaussian`: normal errors, and the moments of a truncated normal.
- `student`: Student's t errors, as a mixture of normal ones.
- `correlated`: normal errors that are correlated between several responses.
- `orthant`: exact draws of such errors where several are censored at once.

Families with a link:

- `linked`: `Linked`, their base class, with their moments and their residuals.
- `poisson`, `negative_binomial`, `binomial`: counts.
- `gamma`, `tweedie`: amounts, without zeros and with them.
- `quadrature`: the integral of a value's likelihood over a normal predictor.
- `quantiles`: gamma and Poisson draws as functions of standard normals.
- `tails`: the logs of gamma and beta tails that would underflow.
"""
