"""From a `Problem` to draws of its parameters, by MCMC, the Laplace method, ML or REML.

Given the hyperparameters, everything else is Gaussian and is integrated out. So each method only explores a density of
a few numbers, and then draws the rest exactly. Read `fitting` first, then `objective`, and then one method.

What every method uses:

- `fitting`: one fit, from its plan to its labelled outcome.
- `planning`: which method runs, and for how long. `notice` tells the user, and `progress` keeps count.
- `solver_choice`: the cheapest solver that takes a problem.
- `objective`: the density of the hyperparameters at one point. `density` computes it at many, on the workers.
- `conditioning`: the system given the data at one point, for kriging and for the checks of a fit.
- `journal`: runs work, saves it, and replays it on a resume. `streams` names the random streams.

The methods, and their parts:

- `mcmc`: the sampler.
- `laplace`: an emulator of the posterior, which checks its own error.
- `optimise`: the peaks that both start from, and ML and REML.
- `proposals`: the mixtures and splines that both draw from.
- `pseudo_data`: normal stand-ins for values that are not normal.
- `drawing`: the coefficients and the latent terms, given the hyperparameters.
"""
