"""Making and gathering the draws that a fit keeps. `results.draws` says what is kept of each.

Read `recording` first, which every method uses.

- `recording`: `BatchRecorder` turns one task's draws into a `DrawBatch`, and `ChainCollector` turns the batches into
  the fit's `ChainDraws`.
- `conditional_draws`: the coefficients and latent terms at hyperparameters that Laplace, ML or REML has chosen.
- `strata`: the division of many points into a few compact sets, each with one point that stands for it.
"""
