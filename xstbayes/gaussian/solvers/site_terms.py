"""The site terms, integrated out through a Schur complement.

With prior covariance Σ and `M = Gᵀ V⁻¹ G`, they have the covariance `(Σ⁻¹ + M)⁻¹` given the data.
New values of their hyperparameters leave V alone, so they are cheap to try.
"""

import numpy as np
from scipy.linalg import block_diag, lapack

from xstbayes._types import Array
from xstbayes.gaussian.linalg import backward, cholesky, forward, invert, log_determinant
from xstbayes.gaussian.solvers.base import LowRank
from xstbayes.gaussian.system import SiteTerm, TermDraw

# A site value with less than this share of its information to itself is taken to follow from the others.
_DEPENDENT = 1e-11


def _finish(term: SiteTerm, white: Array, noise: Array, rng: np.random.Generator) -> TermDraw:
    field = term.covariance.root @ white
    return TermDraw(term.covariance.lift(white, rng.standard_normal, field), noise, field + noise)


class SiteEstimates:
    """What the data alone say of the site values s: `M⁻¹ sums` estimates them, with errors of covariance M⁻¹.

    Where M is singular, as when two terms meet at a site with one value, only the `kept` rows are estimated.
    Each is then of its own value plus a share of the others.
    """

    def __init__(self, products: Array) -> None:
        scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
        factor, order, rank, _ = lapack.dpstrf(products / scale / scale[:, None], tol=_DEPENDENT, lower=1)
        self._kept, self._others = np.split(order - 1, [rank])
        self.lower = np.asfortranarray(np.tril(factor[:rank, :rank]) * scale[self._kept, None])
        self.logdet = log_determinant(self.lower)
        # The errors are held in the sites' own order, so that a prior covariance adds to them as it stands.
        self._sorted = np.argsort(self._kept)
        self._rows = self._kept[self._sorted]
        self.errors = invert(self.lower)[np.ix_(self._sorted, self._sorted)] if rank else self.lower
        self._shares = self.errors @ products[np.ix_(self._rows, self._others)]

    def whiten(self, sums: Array) -> Array:
        """Return values whose products are `sumsᵀ M⁻¹ sums`."""
        return forward(self.lower, sums[self._kept])

    def estimate(self, white: Array) -> Array:
        """Return the estimates, given whitened sums."""
        return backward(self.lower, white)[self._sorted]

    def observe(self, values: Array) -> Array:
        """Return what the estimates are of, given (term · site, ...) values."""
        return values[self._rows] + self._shares @ values[self._others] if len(self._others) else values

    def spread(self, weights: Array) -> Array:
        """Apply the transpose of `observe`."""
        values = np.empty((len(self._rows) + len(self._others), *weights.shape[1:]))
        values[self._rows], values[self._others] = weights, self._shares.T @ weights
        return values


class DenseSites:
    """Any number of terms. Each new covariance costs one Cholesky factorisation, of the estimates' Σ + M⁻¹."""

    def __init__(self, terms: tuple[SiteTerm, ...], estimates: SiteEstimates) -> None:
        self._terms, self._estimates = terms, estimates
        blocks = [term.covariance.matrix for term in terms]
        prior = blocks[0].copy() if len(terms) == 1 else block_diag(*blocks)
        prior.flat[:: len(prior) + 1] += np.repeat([term.nugget for term in terms], len(blocks[0]))
        total = estimates.observe(estimates.observe(prior).T).T
        total += estimates.errors
        self._lower = cholesky(total, overwrite=True) if len(total) else total
        self.logdet = estimates.logdet + log_determinant(self._lower)

    def _weights(self, estimated: Array) -> list[Array]:
        """Return each term's kriging weights, given the estimates."""
        solved = backward(self._lower, forward(self._lower, estimated))
        return np.split(self._estimates.spread(solved), len(self._terms))

    def _halves(self, sums: Array) -> tuple[Array, Array]:
        """Return a and b such that `sumsᵀ (Σ⁻¹ + M)⁻¹ sums` is aᵀa − bᵀb."""
        white = self._estimates.whiten(sums)
        return white, forward(self._lower, self._estimates.estimate(white))

    def explained(self, sums: Array) -> Array:
        """Return `sumsᵀ (Σ⁻¹ + M)⁻¹ sums`."""
        white, left = self._halves(sums)
        return white.T @ white - left.T @ left

    def explained_each(self, sums: Array) -> Array:
        """Return the diagonal of that."""
        white, left = self._halves(sums)
        return np.vecdot(white.T, white.T) - np.vecdot(left.T, left.T)

    def mean(self, sums: Array) -> Array:
        """Return `(Σ⁻¹ + M)⁻¹ sums`."""
        weights = self._weights(self._estimates.estimate(self._estimates.whiten(sums)))
        parts = zip(self._terms, weights, strict=True)
        return np.concatenate([term.covariance.matrix @ each + term.nugget * each for term, each in parts])

    def draw(self, sums: Array, rng: np.random.Generator) -> list[TermDraw]:
        """Draw from the prior, and add the kriging of what that leaves of the estimates."""
        estimates, roots = self._estimates, [term.covariance.root for term in self._terms]
        whites = [rng.standard_normal(root.shape[1]) for root in roots]
        noises = [np.sqrt(term.nugget) * rng.standard_normal(len(roots[0])) for term in self._terms]
        prior = np.concatenate([root @ white + noise for root, white, noise in zip(roots, whites, noises, strict=True)])
        estimated = estimates.estimate(estimates.whiten(sums) - rng.standard_normal(len(self._lower)))
        parts = zip(self._terms, whites, noises, self._weights(estimated - estimates.observe(prior)), strict=True)
        return [
            _finish(term, white + term.covariance.root.T @ weights, noise + term.nugget * weights, rng)
            for term, white, noise, weights in parts
        ]


class LowRankSites:
    """One term, when the sites far outnumber the nodes. Nothing of size sites² is formed."""

    def __init__(self, term: SiteTerm, products: LowRank) -> None:
        self._term, self._products = term, products
        level, basis, dips, norms = products.level, products.basis, products.dips, products.norms
        # I + nugget · M has the eigenvalue `outside` off the basis, and `inside` along it.
        outside = 1 + term.nugget * level
        inside = outside - term.nugget * dips * norms
        gain = term.nugget * dips / inside
        self._shrink = LowRank(1 / outside, basis, -gain / outside, norms)
        half_gain = gain / (1 + np.sqrt(1 + gain * norms))
        self._shrink_root = LowRank(outside**-0.5, basis, -half_gain * outside**-0.5, norms)

        self._root = root = term.covariance.root
        along = basis.T @ root
        precision = level / outside * (root.T @ root) - along.T * (dips / (outside * inside)) @ along
        self._lower = cholesky(precision + np.eye(len(precision)))
        noise = (len(basis) - len(norms)) * np.log(outside) + np.log(inside).sum()
        self.logdet = log_determinant(self._lower) + float(noise)

    def _half(self, sums: Array) -> Array:
        return forward(self._lower, self._root.T @ (self._shrink @ sums))

    def _noise_mean(self, sums: Array, field: Array) -> Array:
        return self._term.nugget * (self._shrink @ (sums - self._products @ field))

    def explained(self, sums: Array) -> Array:
        half = self._half(sums)
        return self._term.nugget * sums.T @ (self._shrink @ sums) + half.T @ half

    def explained_each(self, sums: Array) -> Array:
        return np.vecdot(sums.T, self.mean(sums).T)

    def mean(self, sums: Array) -> Array:
        field = self._root @ backward(self._lower, self._half(sums))
        return field + self._noise_mean(sums, field)

    def draw(self, sums: Array, rng: np.random.Generator) -> list[TermDraw]:
        half = self._half(sums)
        white = backward(self._lower, half + rng.standard_normal(len(half)))
        spread = np.sqrt(self._term.nugget) * (self._shrink_root @ rng.standard_normal(len(sums)))
        return [_finish(self._term, white, self._noise_mean(sums, self._root @ white) + spread, rng)]


SiteEffects = DenseSites | LowRankSites


def evidence(products: Array | LowRank) -> SiteEstimates | LowRank:
    """Return what the data say of the site terms, in the form that serves any values of their parameters."""
    return products if isinstance(products, LowRank) else SiteEstimates(products)


def site_effects(terms: tuple[SiteTerm, ...], given: SiteEstimates | LowRank) -> SiteEffects:
    """Return the site terms given their `evidence`."""
    return LowRankSites(terms[0], given) if isinstance(given, LowRank) else DenseSites(terms, given)
