"""MCMC that tunes itself: find the mode, fit a proposal during warm-up, and run until the chains agree."""

import math

import numpy as np

from xstbayes._types import Array
from xstbayes.inference import diagnostics
from xstbayes.inference.augmentation import care_needed
from xstbayes.inference.conditional_draws import drawing_seconds
from xstbayes.inference.draws import Arrays, Collection, judge, spaced, thinned_count
from xstbayes.inference.journal import Journal
from xstbayes.inference.mode import discrete_axes, posterior_peaks
from xstbayes.inference.moves import Kernel, adapt
from xstbayes.inference.objective import Objective
from xstbayes.inference.proposals import Mixture
from xstbayes.inference.sweep import advance
from xstbayes.warn import ConvergenceWarning, warn

# With no number of draws given, chains run on for up to this many draws, or estimated seconds in all.
_MOST_DRAWS, _MOST_SECONDS = 10_000, 600.0
# Stopping at the first moment that a threshold is met would leave no margin.
_AIM = 1.25
# Chains that run on grow by a share between these.
_LEAST_GROWTH, _MOST_GROWTH = 0.2, 1.5
# Chains that are left to converge usually make this many draws between them.
_USUAL_DRAWS = 3000


def sweep_seconds(objective: Objective) -> float:
    """Estimate the cost of one sweep."""
    extra = (
        len(objective.hidden) > 0,
        len(objective.cheap) > 0,
        len(objective.explored) < len(objective.problem.space.free),
    )
    return objective.choice.seconds * (1 + 3 * extra[0] + extra[1] + 2 * extra[2])


def _lengths(objective: Objective, chains: int, draws: int | None, warmup: int | None) -> tuple[int, int]:
    """Return each chain's sweeps of warm-up, and the draws that it makes before it is first judged."""
    if warmup is None:
        # Drawn values blur what warm-up learns, so it takes longer with them.
        least = 400 if len(objective.problem.censored) else 200 if len(objective.gaps) else 80
        warmup = max(least, min(4 * len(objective.problem.space.free) ** 2 + 20, 250))
    seconds = sweep_seconds(objective)
    first_batch = 4000 if seconds < 0.004 else 2000 if seconds < 0.06 else 1400
    return warmup, draws or math.ceil(first_batch / max(chains, 2))


def mcmc_seconds(objective: Objective, chains: int, draws: int | None, warmup: int | None) -> float:
    """Estimate the cost of a fit."""
    warmup, count = _lengths(objective, chains, draws, warmup)
    sweeps = chains * (warmup + count) if draws else chains * warmup + max(chains * count, _USUAL_DRAWS)
    return sweeps * sweep_seconds(objective) + drawing_seconds(objective, chains * count) * (not len(objective.hidden))


def _care(objective: Objective, z: Array, hidden: Array, seed: int) -> Arrays:
    state = objective.require(z, objective.response_with(hidden))
    return {"care": np.array(care_needed(objective, state, np.random.default_rng([seed, 0])))}


def _dispersed(objective: Objective, mixture: Mixture, z: Array, hidden: Array, chains: int, seed: int) -> Arrays:
    """Return a possible start for each chain, spread more widely than the posterior."""
    rng, response, starts = (np.random.default_rng([seed, 1]), objective.response_with(hidden), np.tile(z, (chains, 1)))
    for start in starts if len(objective.explored) else ():
        for point in mixture.widened(1.5).whole().draw(10, rng):
            start[objective.explored] = point
            if objective.evaluate(start, response):
                break
        else:
            start[:] = z
    return {"starts": starts}


class _Chains:
    """The chains' states, moved on in legs so that progress shows and can be saved."""

    def __init__(self, objective: Objective, journal: Journal, starts: list[Array], hidden: Array, seed: int) -> None:
        self._journal, self._seed, self._legs = journal, seed, 0
        self.states = [(start, hidden) for start in starts]
        self._leg = int(np.clip(3 / sweep_seconds(objective), 10, 1000))

    def run(
        self, kernel: Kernel, count: int, keep: list[Array] | None = None, into: Collection | None = None
    ) -> list[Arrays]:
        """Run `count` sweeps of each chain. Draws go `into` a collection; otherwise the legs are returned."""
        legs = []
        for part in np.array_split(np.arange(count), -(-count // self._leg)):
            self._legs += 1
            arguments = [
                (kernel, *state, keep[chain][part] if keep else len(part), [self._seed, 2, self._legs, chain])
                for chain, state in enumerate(self.states)
            ]
            for chain, leg in enumerate(self._journal.map(advance, arguments, [len(part)] * len(arguments))):
                self.states[chain] = leg.pop("z"), leg.pop("hidden")
                if into:
                    into.add(chain, leg)
                else:
                    legs.append(leg)
        return legs


def _warm_up(objective: Objective, chains: _Chains, kernel: Kernel, sweeps: int, seed: int) -> Kernel:
    first, rng = kernel.mixture, np.random.default_rng([seed, 3])
    smooth = not discrete_axes(objective)
    history: list[Array] = []
    tried: list[Array] = []
    for count in filter(None, np.diff(np.round(sweeps * np.array([0, 0.2, 0.5, 1]))).astype(int).tolist()):
        legs = chains.run(kernel, count)
        # The start of the first round still shows where the chains began.
        points = np.concatenate([leg["trace"][0 if history else len(leg["trace"]) // 3 :] for leg in legs])
        history = [*history[-1:], points]
        tried += [leg["tried"] for leg in legs]
        if points.size:
            tally, moves = np.sum([leg["tally"] for leg in legs], axis=0), np.concatenate(tried)
            kernel = adapt(kernel, first, np.concatenate(history), tally, moves if smooth else None, rng)
    return kernel


def sample(
    objective: Objective,
    journal: Journal,
    given: list[Array],
    chains: int,
    draws: int | None,
    warmup: int | None,
    seed: int,
) -> tuple[Arrays, dict]:
    """Return the draws, and facts about the run."""
    seconds, (warmup, count) = sweep_seconds(objective), _lengths(objective, chains, draws, warmup)
    most = draws or int(np.clip(_MOST_SECONDS / (seconds * chains), count, _MOST_DRAWS))
    collection = Collection(chains, thinned_count(objective.problem, count * chains))

    journal.expect(chains * (warmup + count), "Finding the mode")
    peaks, hidden = posterior_peaks(objective, journal, given, seed)
    first, top = Mixture.at(peaks, objective.explored), peaks[0].z
    care = float(journal.here(_care, top, hidden, seed)["care"]) if len(objective.gaps) else 0.0
    starts = [given[chain % len(given)] for chain in range(chains)] if given else []
    starts = starts or list(journal.here(_dispersed, first, top, hidden, chains, seed)["starts"])
    running = _Chains(objective, journal, starts, hidden, seed)
    journal.expect(0, "Warming up")
    kernel = _warm_up(objective, running, Kernel(first, care), warmup, seed)

    journal.expect(0, "Sampling")
    done = 0
    while True:
        keep = [np.zeros(count, dtype=bool) for _ in range(chains)]
        for chain, flags in enumerate(keep):
            share = round(collection.quota(chain) * count / (done + count))
            flags[spaced(share, count)] = True
            collection.release(chain, share)
        running.run(kernel, count, keep, collection)
        done += count
        worst, aim = (
            judge(objective.problem, collection.stacked("values"), collection.stacked("coefficients")),
            _AIM * diagnostics.LEAST_ESS,
        )
        if done >= most or (worst.converged and worst.ess >= aim):
            break
        count = min(int(done * np.clip(_AIM * aim / (worst.ess + 1) - 1, _LEAST_GROWTH, _MOST_GROWTH)), most - done)
        journal.expect(chains * count, "Sampling on")
    if not worst.converged:
        more = "Leave draws= out, so that the chains run until they agree" if draws else f"Try draws={4 * done}"
        warn(
            f"The chains may not have converged: {worst}. {more}, or raise warmup=. If that does not help, the data "
            "say little about those parameters: give them firmer priors, or fix them.",
            ConvergenceWarning,
        )
    return collection.arrays(), {"warmup": warmup}
