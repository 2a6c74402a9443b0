"""The dense solver: the full covariance, written out. It is the oracle, and shares no code with the others."""

import numpy as np
from scipy.linalg import block_diag, solve

from xstbayes._types import Array
from xstbayes.gaussian.process import Autoregression, Walk
from xstbayes.gaussian.system import FieldTerm, GaussianSystem


def _time_covariance(process: Autoregression, lengths: tuple[int, ...]) -> Array:
    blocks = []
    for segment, length in enumerate(lengths):
        whiten = np.eye(length) - sum(rho * np.eye(length, k=-lag) for lag, rho in enumerate(process.rho, 1))
        head = min(len(process.rho), length)
        whiten[:head, :head] = process.start[segment % len(process.start), :head, :head]
        blocks.append(np.linalg.inv(whiten.T @ whiten))
    return block_diag(*blocks)


def _field_covariance(field: FieldTerm, system: GaussianSystem) -> Array:
    process, lengths = field.process, system.frame.lengths
    if not isinstance(process, Walk):
        return np.kron(field.covariance.matrix, _time_covariance(process, lengths))
    total = np.zeros((system.frame.observed.size,) * 2)
    for number, root in enumerate(process.roots):
        loaded = field.covariance.wide @ root
        reached = [1.0 * (np.arange(length) >= number) for length in lengths]
        total += np.kron(loaded @ loaded.T, block_diag(*[np.outer(each, each) for each in reached]))
    return total


def signal_covariance(system: GaussianSystem) -> Array:
    """Return the covariance of the latent terms' sum over all points, a site's steps together."""
    sites, steps = system.frame.observed.shape
    total = sum(_field_covariance(field, system) for field in system.fields)
    for term in system.site_terms:
        loading = np.broadcast_to(term.loading, (sites, steps)).ravel()
        among = term.covariance.matrix + term.nugget * np.eye(sites)
        total += np.outer(loading, loading) * np.kron(among, np.ones((steps, steps)))
    for series in system.step_terms:
        in_time = _time_covariance(series.process, system.frame.lengths)
        loading = series.loading.reshape(len(series.root), -1).T @ series.root
        part = loading @ loading.T * np.kron(np.ones((sites, sites)), in_time)
        if series.filter.order:
            lags = list(enumerate(series.filter.rho, 1))
            filters = [np.eye(n) - sum(rho * np.eye(n, k=-lag) for lag, rho in lags) for n in system.frame.lengths]
            response = np.kron(np.eye(sites), np.linalg.inv(block_diag(*filters)))
            part = response @ part @ response.T
        total += part
    return total


class Dense:
    """The likelihood and the conditional moments of a system whose coefficients have a proper prior."""

    def __init__(self, system: GaussianSystem, response: Array) -> None:
        regression, seen = system.regression, system.frame.observed.ravel()
        design = regression.columns.reshape(len(regression.columns), seen.size).T
        prior = np.linalg.inv(regression.precision)
        signal = signal_covariance(system) + design @ prior @ design.T
        nugget = np.broadcast_to(system.nugget, response.shape).ravel()
        covariance = (signal + np.diag(nugget))[np.ix_(seen, seen)]
        residual = (response.ravel() - design @ regression.mean)[seen]
        weights = solve(covariance, residual, assume_a="pos")
        logdet = np.linalg.slogdet(covariance)[1]
        self.log_likelihood = -0.5 * (seen.sum() * np.log(2 * np.pi) + logdet + residual @ weights)

        cross = prior @ design[seen].T
        self.coefficient_mean = regression.mean + cross @ weights
        self.coefficient_covariance = prior - cross @ solve(covariance, cross.T, assume_a="pos")
        #: The moments of the regression and the latent terms together, over all points.
        self.mean = design @ regression.mean + signal[:, seen] @ weights
        self.covariance = signal - signal[:, seen] @ solve(covariance, signal[seen], assume_a="pos")
