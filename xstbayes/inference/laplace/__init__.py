"""The Laplace method: an approximation to the hyperparameters' posterior, which measures its own error.

Read `integration` first. It has the whole loop, and says where each of the other modules comes in.

- `integration`: draw from an emulator that is checked against the exact posterior, or else weigh points exactly.
- `emulator`: the regression that stands in for the log posterior of the costly parameters.
- `offsets`: the coordinates in which that regression works.
- `probes`: its correction where the likelihood is estimated from random probes.
- `site_parameters`: the posterior of the cheap parameters, which are the site terms'.
- `site_chart`: the coordinates in which that posterior is learnt.
- `marginal`: the exact density of the costly parameters, with the cheap ones integrated out.
- `exact`: importance sampling on the exact density, for posteriors that the emulator cannot follow.
- `trades`: coordinates that straighten the ridge between two variances.
- `importance`: adaptive importance sampling from any log density.
- `costs`: how many points and checks are worth their time, and how long a fit takes.
"""
