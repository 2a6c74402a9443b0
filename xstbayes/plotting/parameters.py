"""Plots of a fit's parameters, a panel for each: traces, densities, and priors against posteriors."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from xstbayes._types import Array
from xstbayes.evaluation.marginals import Marginal, as_reported, with_priors
from xstbayes.parameters.priors import Discrete
from xstbayes.plotting import marginals, style
from xstbayes.plotting.style import Axes
from xstbayes.results.diagnostics import LOWER, UPPER
from xstbayes.results.outcome import Outcome

#: Axes for each panel.
Panels: TypeAlias = Axes | Sequence[Axes] | Array

_MOST_SPIKES = 30  # distinct values, beyond which a density is easier to read


class ParameterPlots:
    """The plots of `FitPlots` that show one number in each panel."""

    _outcome: Outcome

    def trace(self, parameters: str | Sequence[str] | None = None, *, ax: Panels | None = None) -> Any:
        """Plot each chain's draws in order. Chains that have mixed lie on top of each other.

        Parameters
        ----------
        parameters : str or list of str, optional
            Rows of the summary, such as ``"beta[tmax]"``, or whole families, such as ``"beta"``. By default,
            all that do not belong to one site or one step.
        ax : matplotlib Axes or a sequence of them, optional
            One for each panel.

        Returns
        -------
        Axes, or an array of them if there are several panels.
        """
        outcome = self._outcome
        if outcome.optimum is not None:
            raise ValueError(
                f"A fit with method={outcome.method!r} has no chains to trace. Read fit.summary(), or fit "
                "with method='laplace' or 'mcmc'."
            )
        chosen = marginals.choose(outcome, as_reported(outcome), parameters)
        panels = style.panels(ax, [each.label for each in chosen])
        for panel, each in zip(panels, chosen, strict=True):
            lines = [
                panel.plot(chain, linewidth=0.5, alpha=0.7, **style.line_style(at))[0]
                for at, chain in enumerate(each.draws)
            ]
            panel.set(xlabel="draw", ylabel=style.text(each.label, 24))
            if marginals.spans_decades(each.draws):
                _log_axis(panel, "y")
        style.shared_legend(panels, ax is None, lines, [f"chain {at}" for at in range(len(lines))])
        return style.one_or_all(panels)

    def density(self, parameters: str | Sequence[str] | None = None, *, ax: Panels | None = None) -> Any:
        """Plot posterior densities, with the central 95% shaded. The parameters are those of `trace`.

        A parameter that takes a few values gets the probability of each. One that spans orders of magnitude
        gets a log axis, and the density of its log₁₀.
        """
        chosen = marginals.choose(self._bayesian(), as_reported(self._outcome), parameters)
        panels = style.panels(ax, [each.label for each in chosen])
        for panel, each in zip(panels, chosen, strict=True):
            _draw(panel, each)
        return style.one_or_all(panels)

    def prior_posterior(self, parameters: str | Sequence[str] | None = None, *, ax: Panels | None = None) -> Any:
        """Plot priors against posteriors. Where the two are alike, the data say little.

        Each panel shows the number that the prior describes: a range in place of its decay, partial
        autocorrelations above order 1, and the level at the covariates' means for an intercept with the
        default prior. Of `step_covariance` it shows the diagonal. The parameters are those of `trace`.
        """
        chosen = marginals.choose(self._bayesian(), with_priors(self._outcome), parameters)
        panels = style.panels(ax, [each.label for each in chosen])
        handles = [_draw(panel, each) for panel, each in zip(panels, chosen, strict=True)]
        style.shared_legend(panels, ax is None, handles[0], ["posterior", "prior"])
        return style.one_or_all(panels)

    def _bayesian(self) -> Outcome:
        if self._outcome.optimum is not None:
            raise ValueError(
                f"A fit with method={self._outcome.method!r} has estimates, not a posterior. Read their "
                "standard errors in fit.summary(), or fit with method='laplace' or 'mcmc'."
            )
        return self._outcome


def _log_axis(ax: Axes, name: str) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    axis.set_major_locator(LogLocator(numticks=5))
    axis.set_minor_formatter(NullFormatter())


def _draw(ax: Axes, each: Marginal) -> list[Any]:
    """Draw a posterior, and its prior if it has one. Return what stands for them in a legend."""
    from matplotlib.ticker import MaxNLocator

    draws = each.draws.ravel()
    ax.set_xlabel(style.text(each.label, 32))
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(scilimits=(-3, 5), useMathText=True)
    if isinstance(each.prior, Discrete):
        handles = _spikes(ax, draws, np.array(each.prior.values))
        share = np.full(len(each.prior.values), 1 / len(each.prior.values))
        handles += ax.plot(each.prior.values, share, "D--", color=style.RED, markersize=4, linewidth=1)
    elif each.prior is None and len(np.unique(draws)) <= _MOST_SPIKES:
        handles = _spikes(ax, draws, np.unique(draws))
    else:
        handles = _curves(ax, each)
    ax.set_ylim(0, None)
    return handles


def _spikes(ax: Axes, draws: Array, values: Array) -> list[Any]:
    # A range that was stored as its decay comes back only to rounding.
    nearest = np.abs(draws[:, None] - values).argmin(axis=1)
    shares = np.bincount(nearest, minlength=len(values)) / len(draws)
    ax.vlines(values, 0, shares, color=style.BLUE)
    ax.set_ylabel("probability")
    return ax.plot(values, shares, "o", color=style.BLUE, markersize=5)


def _curves(ax: Axes, each: Marginal) -> list[Any]:
    logged = marginals.spans_decades(each.draws)
    draws = np.log10(each.draws.ravel()) if logged else each.draws.ravel()
    if not np.ptp(draws):
        raise ValueError(f"Every draw of {each.names[0]!r} is the same, so it has no density. Take more draws=.")
    at, density = marginals.kernel_density(draws)
    low, high = np.quantile(draws, [LOWER, UPPER])
    x = 10**at if logged else at
    handles: list[Any] = ax.plot(x, density, color=style.BLUE)
    ax.fill_between(x, density, where=list((low <= at) & (at <= high)), color=style.BLUE, alpha=0.2, linewidth=0)
    ax.set_ylabel("density of log₁₀" if logged else "density")
    if each.prior is not None:
        wider = np.linspace(at[0] - 0.3 * np.ptp(at), at[-1] + 0.3 * np.ptp(at), 400)
        x = 10**wider if logged else wider[(wider > each.bounds[0]) & (wider < each.bounds[1])]
        prior = each.prior_density(x) * (x * np.log(10) if logged else 1)
        handles += ax.plot(x, prior, "--", color=style.RED, zorder=3)
        # A prior may be infinite at a bound, and a vague one would hide behind the axis.
        ax.set_ylim(0, 1.08 * np.clip(prior.max(), density.max(), 2 * density.max()))
        handles[-1].set_clip_on(bool(prior.max() > 2 * density.max()))
    if logged:
        _log_axis(ax, "x")
    return handles
