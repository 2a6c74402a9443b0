"""Take a fit to new places and times: as draws, as closed-form moments, or as summaries of draws.

Read `predict.py` first, for how a prediction is built, and then `drawing/task.py`, for what one task computes.

Each of these modules serves one call. The first four read a target, lay out a Dask graph and label its result.

- `predict`: draws of the responses and their aggregates, at places or over regions.
- `moments`: kriging means and variances.
- `parts`: draws of the trend and of each component.
- `coefficients`: draws of the coefficients that vary.
- `summaries`: the mean, spread, quantiles and chances of a prediction's draws.
- `simulation`: a data set drawn from a model at known parameters, with no fit.

These say how a draw is reduced over time.

- `aggregates`: the reductions that ``aggregate=`` takes.
- `user_functions`: how a user's function is called as one, sent to workers and recognised again.

These packages do the work.

- `targets`: reads a target's places, times and covariates.
- `drawing`: draws the responses at a block of places.
- `closed_form`: kriges a block of places.
- `graph`: cuts the work into Dask tasks, and assembles their results.
"""
