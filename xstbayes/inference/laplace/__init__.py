"""The Laplace method: an approximation to the hyperparameters' posterior, which measures its own error.

Read `integration` first. It has the whole loop, and says where each of the other modules comes in.

- `integration`: draw from an emulator that is checked against the exact posterior, or else weigh points exactly.
- `emulator`: the kriging that stands in for the log posterior.
- `sketch`: a rough covariance of the data, whose coordinates straighten the likelihood. `cells` has its contrasts.
- `checks`: how far the emulator's errors could move the posterior.
- `population`: Markov chains that draw from the emulator.
- `exact`: importance sampling on the exact density, for posteriors that the emulator cannot follow.
- `trades`: coordinates that straighten the ridge between two variances.
- `importance`: adaptive importance sampling from any log density.
- `costs`: how many points and checks are worth their time, and how long a fit takes.
"""
