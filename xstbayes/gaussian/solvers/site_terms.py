"""The site terms, integrated out through a Schur complement.

The site values s have the prior covariance Σ: for each term, its field's covariance plus its nugget. They reach the
data as `G s`, and V is the covariance of everything that varies in time. The data then say all that they can of s
through `M = Gᵀ V⁻¹ G` and the *sums* `b = Gᵀ V⁻¹ residuals`. Given the data, s has

    the covariance  S = (Σ⁻¹ + M)⁻¹        the mean  S b

and integrating s out adds `log |I + Σ M|` to the data's log determinant. New hyperparameters of the site terms change
only Σ, so they are cheap to try. `evidence` does the work on M, once, and `site_effects` does the work on each Σ.

Σ may be singular, so it is never inverted. `DenseSites` and `LowRankSites` are two ways round that, with the same
methods.
"""

import numpy as np
from scipy.linalg import block_diag, lapack

from xstbayes._types import Array
from xstbayes.gaussian.linalg import UNDERFLOW_FLOOR, backward, cholesky, forward, invert, log_determinant
from xstbayes.gaussian.solvers.base import LowRank
from xstbayes.gaussian.system import SiteTerm, TermDraw

# A site value with less than this share of its information to itself is taken to follow from the others.
_DEPENDENT = 1e-11


def _term_draw(term: SiteTerm, white: Array, noise: Array, rng: np.random.Generator) -> TermDraw:
    """Return the draw of a term whose field has these whitened coordinates, and whose sites have this noise."""
    field = term.covariance.root @ white
    nodes = term.covariance.lift(white, rng.standard_normal, field)
    return TermDraw(nodes, noise, field + noise)


class SiteEstimates:
    """What the data alone say of the site values s: `M⁻¹ b` estimates them, with errors of covariance M⁻¹.

    M is singular where two terms meet at a site with one value, for instance. Only a subset k of its rows is then
    kept, and M⁻¹ stands for `M_kk⁻¹`. With d the dependent rows, the estimates are of `H s = s_k + M_kk⁻¹ M_kd s_d`.
    """

    def __init__(self, products: Array) -> None:
        # On a unit diagonal, a pivot is the share of a value's information that the earlier values do not have.
        # A site with no values, or with a loading of 0, has no information but what a solver's floor gave it.
        scale = np.sqrt(np.where(products.diagonal() > UNDERFLOW_FLOOR, products.diagonal(), 1.0))
        factor, pivot_order, rank, _ = lapack.dpstrf(products / scale / scale[:, None], tol=_DEPENDENT, lower=1)
        self._pivots, self._dependent = np.split(pivot_order - 1, [rank])
        #: The Cholesky factor of M_kk, in the order of the pivots.
        self.lower = np.asfortranarray(np.tril(factor[:rank, :rank]) * scale[self._pivots, None])
        self.logdet = log_determinant(self.lower)

        # The errors are held in the order of the sites, so that a prior covariance adds to them as it stands.
        self._to_site_order = np.argsort(self._pivots)
        self._kept = self._pivots[self._to_site_order]
        #: The covariance of the estimates' errors.
        self.errors = self.lower
        if rank:
            self.errors = invert(self.lower)[np.ix_(self._to_site_order, self._to_site_order)]
        self._dependent_shares = self.errors @ products[np.ix_(self._kept, self._dependent)]

    def whiten(self, sums: Array) -> Array:
        """Return values whose products are `bᵀ M⁻¹ b`."""
        return forward(self.lower, sums[self._pivots])

    def estimate(self, white: Array) -> Array:
        """Return the estimates `M⁻¹ b`, given whitened sums."""
        return backward(self.lower, white)[self._to_site_order]

    def observe(self, values: Array) -> Array:
        """Return `H values`, which is what the estimates are of, for (term · site, ...) values."""
        if not len(self._dependent):
            return values
        return values[self._kept] + self._dependent_shares @ values[self._dependent]

    def observe_transposed(self, weights: Array) -> Array:
        """Return `Hᵀ weights`, for (estimate, ...) weights."""
        values = np.empty((len(self._kept) + len(self._dependent), *weights.shape[1:]))
        values[self._kept] = weights
        values[self._dependent] = self._dependent_shares.T @ weights
        return values


class DenseSites:
    """Any number of terms, kriged from their `SiteEstimates` ŝ as from noisy observations.

    The estimates have the covariance `T = H Σ Hᵀ + M⁻¹`, so each new Σ costs one Cholesky factorisation. Then

        S b = Σ Hᵀ T⁻¹ ŝ        bᵀ S b = bᵀ M⁻¹ b − ŝᵀ T⁻¹ ŝ        log |I + Σ M| = log |M| + log |T|
    """

    def __init__(self, terms: tuple[SiteTerm, ...], estimates: SiteEstimates) -> None:
        self._terms = terms
        self._estimates = estimates
        blocks = [term.covariance.matrix for term in terms]
        prior = blocks[0].copy() if len(terms) == 1 else block_diag(*blocks)
        prior.flat[:: len(prior) + 1] += np.repeat([term.nugget for term in terms], len(blocks[0]))
        total = estimates.observe(estimates.observe(prior).T).T
        total += estimates.errors
        self._lower = cholesky(total, overwrite=True) if len(total) else total
        self.logdet = estimates.logdet + log_determinant(self._lower)

    def _dual_weights(self, estimated: Array) -> list[Array]:
        """Return each term's part of `Hᵀ T⁻¹ ŝ`. The term's covariance times its part is its kriging estimate."""
        solved = backward(self._lower, forward(self._lower, estimated))
        return np.split(self._estimates.observe_transposed(solved), len(self._terms))

    def _halves(self, sums: Array) -> tuple[Array, Array]:
        """Return values whose products are `bᵀ M⁻¹ b`, and values whose products are `ŝᵀ T⁻¹ ŝ`."""
        white_sums = self._estimates.whiten(sums)
        white_estimates = forward(self._lower, self._estimates.estimate(white_sums))
        return white_sums, white_estimates

    def explained(self, sums: Array) -> Array:
        """Return `bᵀ S b`, for (term · site, column) sums."""
        white_sums, white_estimates = self._halves(sums)
        return white_sums.T @ white_sums - white_estimates.T @ white_estimates

    def explained_diagonal(self, sums: Array) -> Array:
        """Return the diagonal of `bᵀ S b`."""
        white_sums, white_estimates = self._halves(sums)
        return np.vecdot(white_sums.T, white_sums.T) - np.vecdot(white_estimates.T, white_estimates.T)

    def mean(self, sums: Array) -> Array:
        """Return `S b`."""
        weights_by_term = self._dual_weights(self._estimates.estimate(self._estimates.whiten(sums)))
        means = [
            term.covariance.matrix @ weights + term.nugget * weights
            for term, weights in zip(self._terms, weights_by_term, strict=True)
        ]
        return np.concatenate(means)

    def draw(self, sums: Array, rng: np.random.Generator) -> list[TermDraw]:
        """Draw s* and errors e* from their prior, and add to s* the kriging of `ŝ − e* − H s*`."""
        estimates = self._estimates
        roots = [term.covariance.root for term in self._terms]
        whites = [rng.standard_normal(root.shape[1]) for root in roots]
        noises = [np.sqrt(term.nugget) * rng.standard_normal(len(roots[0])) for term in self._terms]
        simulated = [root @ white + noise for root, white, noise in zip(roots, whites, noises, strict=True)]

        perturbed = estimates.estimate(estimates.whiten(sums) - rng.standard_normal(len(self._lower)))
        weights_by_term = self._dual_weights(perturbed - estimates.observe(np.concatenate(simulated)))
        draws = []
        for term, white, noise, weights in zip(self._terms, whites, noises, weights_by_term, strict=True):
            kriged_white = white + term.covariance.root.T @ weights
            kriged_noise = noise + term.nugget * weights
            draws.append(_term_draw(term, kriged_white, kriged_noise, rng))
        return draws


class LowRankSites:
    """One term, when the sites far outnumber the nodes and M is `LowRank`. Nothing of size sites² is formed.

    The term is `s = B z + e`, with B its root, z white, and e noise of variance τ², its nugget. The matrix
    `N = (I + τ² M)⁻¹`, which shrinks sums, is `LowRank` too. Integrating e out leaves z with the precision
    `L Lᵀ = I + Bᵀ N M B`. Given the data,

        z has the mean (L Lᵀ)⁻¹ Bᵀ N b        e given z has the mean τ² N (b − M B z) and the covariance τ² N
    """

    def __init__(self, term: SiteTerm, products: LowRank) -> None:
        self._term = term
        self._products = products
        basis = products.basis
        norms = products.norms

        # These are the eigenvalues of I + τ² M, off the basis and along each of its columns.
        off_basis = 1 + term.nugget * products.level
        along_basis = off_basis - term.nugget * products.dips * norms
        # N = (I + basis diag(gain) basisᵀ) / off_basis, and its symmetric root has the same form.
        gain = term.nugget * products.dips / along_basis
        self._shrink = LowRank(1 / off_basis, basis, -gain / off_basis, norms)
        root_gain = gain / (1 + np.sqrt(1 + gain * norms))
        self._shrink_root = LowRank(off_basis**-0.5, basis, -root_gain * off_basis**-0.5, norms)

        root = term.covariance.root
        self._root = root
        # N M = shrunk_level · I − basis diag(shrunk_dips) basisᵀ.
        shrunk_level = products.level / off_basis
        shrunk_dips = products.dips / (off_basis * along_basis)
        root_in_basis = basis.T @ root
        precision = shrunk_level * (root.T @ root) - root_in_basis.T * shrunk_dips @ root_in_basis
        self._lower = cholesky(precision + np.eye(len(precision)))
        noise_logdet = (len(basis) - len(norms)) * np.log(off_basis) + np.log(along_basis).sum()
        self.logdet = log_determinant(self._lower) + float(noise_logdet)

    def _half(self, sums: Array) -> Array:
        """Return `L⁻¹ Bᵀ N b`."""
        return forward(self._lower, self._root.T @ (self._shrink @ sums))

    def _noise_mean(self, sums: Array, field: Array) -> Array:
        """Return the mean of e, given the data and the field `B z`."""
        return self._term.nugget * (self._shrink @ (sums - self._products @ field))

    def explained(self, sums: Array) -> Array:
        """Return `bᵀ S b`, for (site, column) sums."""
        half = self._half(sums)
        return self._term.nugget * sums.T @ (self._shrink @ sums) + half.T @ half

    def explained_diagonal(self, sums: Array) -> Array:
        """Return the diagonal of `bᵀ S b`."""
        return np.vecdot(sums.T, self.mean(sums).T)

    def mean(self, sums: Array) -> Array:
        """Return `S b`."""
        field = self._root @ backward(self._lower, self._half(sums))
        return field + self._noise_mean(sums, field)

    def draw(self, sums: Array, rng: np.random.Generator) -> list[TermDraw]:
        """Draw z, and then e given z."""
        half = self._half(sums)
        white = backward(self._lower, half + rng.standard_normal(len(half)))
        noise_deviation = np.sqrt(self._term.nugget) * (self._shrink_root @ rng.standard_normal(len(sums)))
        noise = self._noise_mean(sums, self._root @ white) + noise_deviation
        return [_term_draw(self._term, white, noise, rng)]


SiteEffects = DenseSites | LowRankSites


def evidence(products: Array | LowRank) -> SiteEstimates | LowRank:
    """Return what the data say of the site terms, given M, in the form that serves any Σ."""
    return products if isinstance(products, LowRank) else SiteEstimates(products)


def site_effects(terms: tuple[SiteTerm, ...], given: SiteEstimates | LowRank) -> SiteEffects:
    """Return the site terms given their `evidence`."""
    return LowRankSites(terms[0], given) if isinstance(given, LowRank) else DenseSites(terms, given)
