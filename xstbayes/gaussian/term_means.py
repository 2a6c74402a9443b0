"""The mean of each term of a system, given the data.

With C the data's covariance, r their residuals and K a term's covariance with them, the term's mean is K C⁻¹ r. Every
term is coloured white noise, so that is the colouring of its white noise's mean. With the `weights` w = C⁻¹ r:

    field       to_nodes(Bᵀ w Q⁻¹)                        B is its root, and Q its precision in time
    site term   to_nodes(Bᵀ s), and the noise nugget · s  s sums the loading times w over the steps
    step term   R (x Q⁻¹)                                 R is its root, and x sums its loading times w over the sites
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import left_product
from xstbayes.gaussian.solvers.base import site_sums, times_covariance_in_time
from xstbayes.gaussian.system import FieldTerm, Frame, GaussianSystem, SiteTerm, StepTerm, TermDraw


def _of_field(term: FieldTerm, frame: Frame, weights: Array) -> list[TermDraw]:
    in_time = times_covariance_in_time(term.autoregression, frame.lengths, weights)
    return [TermDraw(term.covariance.to_nodes(white)) for white in left_product(term.covariance.wide.T, in_time)]


def _of_site_term(term: SiteTerm, weights: Array) -> list[TermDraw]:
    sums = site_sums(weights, [term.loading])  # (site, column)
    nodes = term.covariance.to_nodes(term.covariance.wide.T @ sums)
    return list(map(TermDraw, nodes.T, term.nugget * sums.T))


def _of_step_term(term: StepTerm, frame: Frame, weights: Array) -> list[TermDraw]:
    sums = np.einsum("kst,cst->ckt", term.white_loading, term.filter.transposed(weights, frame.lengths))
    return [TermDraw(term.root @ white) for white in times_covariance_in_time(term.process, frame.lengths, sums)]


def term_means(system: GaussianSystem, weights: Array) -> list[list[TermDraw]]:
    """Return each term's mean for each of some (column, site, step) weights, which are 0 at the gaps."""
    return [
        *(_of_field(term, system.frame, weights) for term in system.fields),
        *(_of_site_term(term, weights) for term in system.site_terms),
        *(_of_step_term(term, system.frame, weights) for term in system.step_terms),
    ]
