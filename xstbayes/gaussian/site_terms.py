"""The site terms, integrated out through a Schur complement.

With prior covariance Σ and `M = Gᵀ V⁻¹ G`, they have the covariance `(Σ⁻¹ + M)⁻¹` given the data.
New values of their hyperparameters leave V alone, so they are cheap to try.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.factor import LowRank
from xstbayes.gaussian.linalg import any_root, backward, cholesky, forward, log_determinant
from xstbayes.gaussian.system import SiteTerm, SiteValues


def _finish(term: SiteTerm, white: Array, noise: Array, rng: np.random.Generator) -> SiteValues:
    nodes = term.covariance.lift(white, rng.standard_normal)
    return SiteValues(nodes, noise, term.covariance.root @ white + noise)


class DenseSites:
    """Any number of terms, each with a root of its field and noise together."""

    def __init__(self, terms: tuple[SiteTerm, ...], products: Array) -> None:
        self._terms = terms
        self._roots = [self._joint_root(term) for term in terms]
        sites = len(products) // len(terms)
        self._rows = [slice(k * sites, (k + 1) * sites) for k in range(len(terms))]
        self._splits = np.cumsum([root.shape[1] for root in self._roots])[:-1]
        precision = self._whiten(self._whiten(products).T)
        precision.flat[:: len(precision) + 1] += 1.0
        self._lower = cholesky(precision)
        self.logdet = log_determinant(self._lower)

    @staticmethod
    def _joint_root(term: SiteTerm) -> Array:
        if not term.nugget:
            return term.covariance.root
        matrix = term.covariance.matrix.copy()
        matrix.flat[:: len(matrix) + 1] += term.nugget
        return any_root(matrix)

    def _whiten(self, values: Array) -> Array:
        parts = [root.T @ values[rows] for root, rows in zip(self._roots, self._rows, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _colour(self, white: Array) -> Array:
        parts = np.split(white, self._splits)
        return np.concatenate([root @ part for root, part in zip(self._roots, parts, strict=True)])

    def explained(self, sums: Array) -> Array:
        """Return `sumsᵀ (Σ⁻¹ + M)⁻¹ sums`."""
        half = forward(self._lower, self._whiten(sums))
        return half.T @ half

    def mean(self, sums: Array) -> Array:
        """Return `(Σ⁻¹ + M)⁻¹ sums`."""
        return self._colour(backward(self._lower, forward(self._lower, self._whiten(sums))))

    def draw(self, sums: Array, rng: np.random.Generator) -> list[SiteValues]:
        half = forward(self._lower, self._whiten(sums))
        parts = np.split(backward(self._lower, half + rng.standard_normal(len(half))), self._splits)
        return [self._split(*each, rng) for each in zip(self._terms, self._roots, parts, strict=True)]

    @staticmethod
    def _split(term: SiteTerm, root: Array, joint: Array, rng: np.random.Generator) -> SiteValues:
        """Share a term's values between its field and its noise."""
        if not term.nugget:
            return _finish(term, joint, np.zeros(len(root)), rng)
        field, total = term.covariance.root, root @ joint
        white = rng.standard_normal(field.shape[1])
        left = total - field @ white - np.sqrt(term.nugget) * rng.standard_normal(len(root))
        if root.shape[1] == len(root) and not np.triu(root, 1).any():
            pulled = backward(root, forward(root, left))
        else:
            pulled = np.linalg.lstsq(root @ root.T, left)[0]
        white += field.T @ pulled
        return _finish(term, white, total - field @ white, rng)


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

    def mean(self, sums: Array) -> Array:
        field = self._root @ backward(self._lower, self._half(sums))
        return field + self._noise_mean(sums, field)

    def draw(self, sums: Array, rng: np.random.Generator) -> list[SiteValues]:
        half = self._half(sums)
        white = backward(self._lower, half + rng.standard_normal(len(half)))
        spread = np.sqrt(self._term.nugget) * (self._shrink_root @ rng.standard_normal(len(sums)))
        return [_finish(self._term, white, self._noise_mean(sums, self._root @ white) + spread, rng)]


def integrate(terms: tuple[SiteTerm, ...], products: Array | LowRank) -> DenseSites | LowRankSites | None:
    """Return the site terms given their products, or None if there are none."""
    if isinstance(products, LowRank):
        return LowRankSites(terms[0], products)
    return DenseSites(terms, products) if terms else None
