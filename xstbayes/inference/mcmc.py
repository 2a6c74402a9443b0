"""MCMC that tunes itself: find the mode, fit a proposal during warm-up, and run until the chains agree."""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference import diagnostics
from xstbayes.inference.augment import care_needed
from xstbayes.inference.draws import Arrays, Collection, reported, spaced, thinned_count
from xstbayes.inference.journal import Journal
from xstbayes.inference.mode import posterior_peaks
from xstbayes.inference.moves import Kernel, adapt
from xstbayes.inference.proposals import Mixture
from xstbayes.inference.sweep import advance
from xstbayes.inference.target import Target
from xstbayes.models.axes import DiscreteAxis
from xstbayes.parallel import one_thread
from xstbayes.warn import ConvergenceWarning, warn

# With no number of draws given, chains run on for up to this many draws, or estimated seconds in all.
_MOST_DRAWS, _MOST_SECONDS = 10_000, 600.0
# Stopping at the first moment that a threshold is met would leave no margin.
_AIM = 1.25


def sweep_seconds(target: Target) -> float:
    """Estimate the cost of one sweep."""
    extra = (len(target.hidden) > 0, len(target.cheap) > 0, len(target.explored) < len(target.problem.space.free))
    return target.choice.seconds * (1 + 3 * extra[0] + extra[1] + 2 * extra[2])


def first_mixture(target: Target, given: list[Array], seed: int) -> Arrays:
    """Return the normal approximation at each peak, and the values of everything else there."""
    rng = np.random.default_rng([seed, 0])
    peaks, response = posterior_peaks(target, given, rng)
    heights = np.array([peak.height for peak in peaks])
    weights = np.exp(heights - heights.max()) + 0.02
    return {
        "weights": weights / weights.sum(),
        "means": np.array([peak.z[target.explored] for peak in peaks]),
        "covariances": np.array([peak.covariance for peak in peaks]),
        "care": np.array(care_needed(target, target.require(peaks[0].z, response), rng)),
        "z": peaks[0].z,
        "hidden": response.flat[target.hidden],
    }


def _dispersed(target: Target, mixture: Mixture, z: Array, hidden: Array, chains: int, seed: int) -> Arrays:
    """Return a possible start for each chain, spread more widely than the posterior."""
    rng, response, starts = (np.random.default_rng([seed, 1]), target.response_with(hidden), np.tile(z, (chains, 1)))
    for start in starts if len(target.explored) else ():
        for point in mixture.widened(1.5).whole().draw(10, rng):
            start[target.explored] = point
            if target.evaluate(start, response):
                break
        else:
            start[:] = z
    return {"starts": starts}


class _Chains:
    """The chains' states, moved on in legs so that progress shows and can be saved."""

    def __init__(self, target: Target, journal: Journal, starts: list[Array], hidden: Array, seed: int) -> None:
        self._journal, self._seed, self._legs = journal, seed, 0
        self.states = [(start, hidden) for start in starts]
        self._leg = int(np.clip(3 / sweep_seconds(target), 10, 1000))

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


def _warm_up(target: Target, chains: _Chains, kernel: Kernel, sweeps: int, seed: int) -> Kernel:
    first, rng = kernel.mixture, np.random.default_rng([seed, 3])
    smooth = not any(isinstance(target.problem.space.axes[place], DiscreteAxis) for place in target.explored)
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


def _worst(target: Target, collection: Collection) -> tuple[tuple[str, float], tuple[str, float]]:
    """Return the names and values of the greatest R-hat and of the least bulk ESS."""
    problem = target.problem
    names = np.array([each.key for each in reported(problem) + problem.coefficients.parameters])
    draws = np.concatenate([collection.stacked("values"), collection.stacked("coefficients")], axis=2)
    moving = np.ptp(draws, axis=(0, 1)) > 0
    if not moving.any():
        return ("", 1.0), ("", np.inf)
    found = diagnostics.convergence(np.moveaxis(draws[..., moving], 2, 0))
    r_hat, ess = np.nan_to_num(found["r_hat"], nan=1.0, posinf=99.0), np.nan_to_num(found["ess_bulk"])
    return (names[moving][r_hat.argmax()], r_hat.max()), (names[moving][ess.argmin()], ess.min())


def sample(
    target: Target, journal: Journal, given: list[Array], chains: int, draws: int | None, warmup: int | None, seed: int
) -> tuple[Arrays, dict]:
    """Return the draws, and facts about the run."""
    seconds = sweep_seconds(target)
    if warmup is None:
        # Drawn values blur what warm-up learns, so it takes longer with them.
        least = 400 if len(target.problem.censored) else 200 if len(target.gaps) else 80
        warmup = max(least, min(4 * len(target.problem.space.free) ** 2 + 20, 250))
    count = draws or -(-(4000 if seconds < 0.004 else 2000 if seconds < 0.06 else 1400) // max(chains, 2))
    most = draws or int(np.clip(_MOST_SECONDS / (seconds * chains), count, _MOST_DRAWS))
    collection = Collection(chains, thinned_count(target.problem, count * chains))

    journal.expect(chains * (warmup + count), "Finding the mode")
    found = journal.here(first_mixture, given, seed)
    first = Mixture(found["weights"], found["means"], found["covariances"])
    starts = [given[chain % len(given)] for chain in range(chains)] if given else []
    starts = starts or list(journal.here(_dispersed, first, found["z"], found["hidden"], chains, seed)["starts"])
    running = _Chains(target, journal, starts, found["hidden"], seed)
    journal.expect(0, "Warming up")
    with one_thread():
        kernel = _warm_up(target, running, Kernel(first, float(found["care"])), warmup, seed)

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
        (loosest, r_hat), (slowest, ess) = _worst(target, collection)
        settled = r_hat <= diagnostics.GREATEST_R_HAT
        if done >= most or (settled and ess >= _AIM * diagnostics.LEAST_ESS):
            break
        count = min(int(done * np.clip(1.2 * _AIM * diagnostics.LEAST_ESS / ess - 1, 0.4, 1.5)), most - done)
        journal.expect(chains * count, "Sampling on")
    if not settled or ess < diagnostics.LEAST_ESS:
        more = "Leave draws= out, so that the chains run until they agree" if draws else f"Try draws={4 * done}"
        warn(
            f"The chains may not have converged: the greatest R-hat is {r_hat:.3f} ({loosest}; aim for at most "
            f"{diagnostics.GREATEST_R_HAT}) and the least bulk ESS is {ess:.0f} ({slowest}; aim for at least "
            f"{diagnostics.LEAST_ESS}). {more}, or raise warmup=. If that does not help, the data say little about "
            "those parameters: give them firmer priors, or fix them.",
            ConvergenceWarning,
        )
    return collection.arrays(), {"warmup": warmup}
