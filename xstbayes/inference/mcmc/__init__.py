"""MCMC over the hyperparameters, with everything Gaussian integrated out.

Read `sweep` first, which is the algorithm. Then read `sampler`, which runs it.

- `sweep`: one sweep of one chain, stage by stage.
- `sampler`: a whole run, from the start through warm-up until the chains agree.
- `posterior`: the density that a chain explores, given its draws of what the data leave out.
- `moves`: the Metropolis–Hastings moves of the hyperparameters.
- `augmentation`: the draws of gaps, of censored values, and of the weights of Student's errors.
- `start`: where the chains start, and with what tuning.
- `tuning`: what warm-up learns about the moves.
- `lengths`: how many sweeps a run makes, and what they cost.
"""
