"""Hyperparameters and coefficients: their priors, defaults and unconstrained scale.

Read `parameter` first, and then `space`.

- `parameter`: one number of a model, with its name, its labels and its default prior.
- `priors`: the distributions that a user can give.
- `defaults`: parameters whose default priors and starts follow the data's scales.
- `given`: shares what a user gives by name, such as priors or starting values, among the parameters.
- `space`: the unconstrained scale on which the hyperparameters are explored, by way of the next two.
- `constraints`: maps from the real line onto the values that a prior allows.
- `couplings`: parameters that share their coordinates on that scale.
- `per_step`: a parameter that each step or segment has, moved at all of them at once.
- `coefficients`: the coefficients' priors, and the well-conditioned basis in which the solvers see them.
- `moderate`: a default prior that keeps a regression's effects to plausible sizes.
- `responses`: the rows of several responses in one system, and the correlations between them.
"""
