"""Each model, as a few lines that list its components.

Read `base` first, and then `separable`.

- `base`: what every `Model` shares: its options, and the components that any model can take.
- `setting`: what a model is told about the data.
- `gp`: a new, independent field at each step.
- `separable`: a stationary autoregressive field around the regression.
- `autoregressive`: an autoregression on the true level, covariates included.
- `gpp`: the predictive process, a field held at a few knots.
- `spde`: a Matérn field on a mesh.
- `dynamic_lm`: the dynamic linear model, in which everything is a random walk.
- `temporal_basis`: smooth temporal trends whose coefficients vary in space.
- `sum`: fields that add up.
- `coregionalisation`: makes one model serve several responses.
- `catalogue`: finds a model by its name.
"""
