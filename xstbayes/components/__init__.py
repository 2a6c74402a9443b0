"""The parts that a model adds up. Each is nodes × a covariance in space × a process in time × a loading.

Read `base` first, for what a component provides. Then read `surface`, the simplest one in space, and `field`.

The whole model:

- `structure`: `ModelStructure`, which holds a trend, a list of components and a likelihood.
- `trend`: the regression, with its lags under `AR`.

The kinds of component:

- `base`: `Component` and `SpatialComponent`.
- `surface`: a field that is constant in time.
- `time_series`: series that all the sites share.
- `field`: a field that follows an autoregression in time.
- `walking_field`: a random-walk field with another sill and decay at each step.
- `walking_updates`: the moves of those sills and decays under MCMC.
- `decay_table`: the histogram from which those moves propose a decay.
- `coregional`: a surface or a field that several responses share.

Space:

- `geometry`: places, and the distances between them.
- `nodes`: the points that hold a field, and the kriging from them.

Prediction:

- `timeline`: the steps that are wanted, and a process taken to them.
- `cells`: the places that are wanted, and the `Kriger` that takes draws to them.
- `remainder`: joint draws of the part of a field that its nodes do not explain.
- `cross_covariance`: a component's covariance between a target and the data, for `krige`.
"""
