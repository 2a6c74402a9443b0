"""Judge a fit or a prediction. For the criteria and the residuals, read `precision` first, and then `left_out`.

================== =====================================================================================================
Module             What it holds
================== =====================================================================================================
`precision`        The data's precision matrix at one value of the hyperparameters, and its diagonal by probing
`left_out`         Each value given all the others, at the typical hyperparameters: the standardized residuals
`leave_one_out`    Each value's likelihood given all the others, at every draw
`smoothing`        Pareto-smoothed importance sampling of those likelihoods
`pointwise`        The signal at every draw, and its averages for the fitted values, DIC and PMCC
`by_tile`          How all those are made for a tiled fit
`memo`             What keeps those results for the life of a fit
`criteria`         The criteria, the residuals' Dataset and `compare`, with `comparability`
`diagnosis`        The `finding` of each check, from `parameter_checks`, `residual_checks` and `marginals`
`cross_validation` Predictions of held-out values, with `folds` and `reusing`
`scores`           Scores of predictions, with `log_score` and the `naive` forecasts
================== =====================================================================================================
"""
