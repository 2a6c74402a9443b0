"""From a Dataset, a formula and a model to plain arrays. Labels are stripped here, and bad input is refused.

Read `preparation` first, and then `problem`.

- `specification`: what the user asked to fit, and the checks that need no data.
- `preparation`: makes a `LabelledProblem` from a Dataset and a `Specification`, by way of the next three.
- `response`: reads a response, with its limits and its transform.
- `describing`: learns its design, and the `DataSetting` that a model is laid out on.
- `joining`: lays one response, or several, into the rows of one system.
- `problem`: the arrays, which give a `GaussianSystem` at any values of the hyperparameters.
- `labelled`: those arrays with all that puts their labels back.
- `screening`: errors and warnings for input that looks like a slip.
- `separation`: finds values that bound a coefficient on one side only, such as zeros, all successes or non-detects.
  `preparation` chooses the prior by it, and `screening.check_separation` reports it when a fit starts.
"""
