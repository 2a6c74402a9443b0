"""What a fit says of its time, at the start and as it goes."""

import itertools
import logging

import pytest
from tqdm import tqdm

from tests.helpers import quick_fit
from tests.inference.quadrature import fit_of, never_pass, simulated, without
from xstbayes.inference import progress
from xstbayes.inference.progress import Progress


@pytest.mark.parametrize("method", ["mcmc", "laplace", "ml"])
def test_the_bar_shows_the_time_left_and_ends_full(ozone, method, monkeypatch, capsys):
    at_once = {"delay": 0, "mininterval": 0, "miniters": 0}
    monkeypatch.setattr(progress, "tqdm", lambda **options: tqdm(**options | at_once))
    if method == "mcmc":
        quick_fit(ozone, "ozone ~ tmax", progress=True)
    else:
        fit_of(simulated(5, 5), priors=without("sill"), method=method, draws=10, progress=True)
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert "100%" in last and last.endswith("00:00 left")


def test_only_much_more_work_than_was_said_makes_a_new_estimate():
    revisions = []
    work = Progress(10.0, revise=lambda *arguments: revisions.append(arguments))
    work.advance(4.0)
    work.begin("Checking", 10.0)
    assert not revisions
    work.begin("Weighing", 26.0)
    assert revisions == [(26.0, 30.0, "Weighing")]


def test_a_stage_that_outlasts_its_estimate_is_never_far_past_the_last_that_was_said():
    said = [10.0]
    work = Progress(10.0, revise=lambda left, whole, stage: said.append(whole))
    for _ in range(200):
        work.advance(1.0)
        assert work.spent <= 1.5 * said[-1]
    assert len(said) < 10


def test_work_that_is_slower_than_its_estimate_is_never_far_past_the_last_that_was_said():
    said = [10.0]
    work = Progress(10.0, revise=lambda left, whole, stage: said.append(whole), due=lambda: 6 * work.spent)
    for _ in range(100):
        work.advance(0.1)
        assert 6 * work.spent <= 1.5 * said[-1]
    assert 1 < len(said) < 5
    assert said[-1] < 1.5 * 60


def test_a_fit_on_a_slow_machine_says_so_with_a_new_estimate(monkeypatch, caplog):
    monkeypatch.setattr("xstbayes.inference.notice.monotonic", itertools.count(step=30).__next__)
    with caplog.at_level(logging.INFO, "xstbayes"):
        fit_of(simulated(5, 5), priors=without("sill"), draws=10)
    first, revised, *_ = caplog.records
    assert "needs more time than it seemed to" in revised.message
    assert first.seconds < 30 <= revised.seconds


def test_a_fit_that_needs_exact_weights_says_so_with_a_new_estimate(monkeypatch, caplog):
    monkeypatch.setattr("xstbayes.inference.notice.monotonic", lambda: 0.0)
    never_pass(monkeypatch)
    monkeypatch.setattr("xstbayes.inference.laplace.costs._USUAL_EXACT_POINTS", 10**6)
    with caplog.at_level(logging.INFO, "xstbayes"):
        fit_of(simulated(5, 5), priors=without("sill"), draws=10)
    first, revised = caplog.records
    assert (first.levelname, revised.levelname) == ("INFO", "WARNING")
    assert "(weighing). It will take about" in revised.message
    assert revised.seconds > 10 * first.seconds
