import pytest

import xstbayes as stb
from tests.helpers import network
from tests.reference import networks
from xstbayes.inference.mcmc import sampler
from xstbayes.inference.planning import FitOptions, plan
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification


def planned(ds, model=None, censor=None, **run):
    return plan(prepare_problem(ds, Specification(f"{next(iter(ds))} ~ 1", model, censor=censor)), FitOptions(**run))


@pytest.fixture(scope="module")
def year():
    return networks.with_long_gaps(networks.scattered(60, 365), "z", 0.05)


def test_the_default_takes_mcmc_where_that_is_quick_and_says_so():
    fit = networks.scattered(8, 12).stbayes.fit("z ~ 1", stb.GP(site_effect=False), seed=1, progress=False)
    assert fit.method == "mcmc"
    assert "mcmc, 4 ×" in repr(fit)


def test_default_chains_that_mix_slowly_hand_over_to_laplace(monkeypatch):
    monkeypatch.setattr(sampler, "AIMED_ESS", 10**5)
    monkeypatch.setattr("xstbayes.inference.mcmc.lengths.AIMED_ESS", 10**5)
    monkeypatch.setattr("xstbayes.inference.mcmc.lengths._FIRST_DRAWS_BY_SECONDS", {1.0: 100})
    ds, model = networks.scattered(8, 12), stb.GP(site_effect=False)
    assert planned(ds, model).method == "mcmc"
    by_default = ds.stbayes.fit("z ~ 1", model, seed=1, progress=False)
    assert by_default.method == "laplace"
    assert by_default.posterior.equals(ds.stbayes.fit("z ~ 1", model, method="laplace", seed=1).posterior)


def test_the_default_takes_laplace_otherwise_and_says_so(year):
    fit = year.stbayes.fit("z ~ 1", seed=1, progress=False)
    assert fit.method == "laplace"
    assert "laplace, 4 ×" in repr(fit)


@pytest.mark.parametrize("options", [{"warmup": 50}, {"solver": "spectral"}, {"model": stb.DynamicLM()}], ids=str)
def test_what_only_mcmc_can_do_gets_mcmc(year, options):
    assert planned(year, **options).method == "mcmc"


def test_censored_values_take_the_quick_method_too(year):
    assert planned(year, censor=4.5).method == "laplace"


def test_the_released_name_of_the_iterative_solver_still_gives_a_laplace_fit(ozone):
    fit = ozone.stbayes.fit("ozone ~ 1", stb.GP(site_effect=False), solver="iterative", seed=1, progress=False)
    assert fit.method == "laplace"
    assert fit.approximation_error < 0.05


def test_each_kind_of_network_gets_its_solver(year):
    seen_once = network(300, 4)
    seen_once["a"] = seen_once.a.where(seen_once.site % 4 == seen_once.time.dt.day - 1)
    assert [planned(each).objective.choice.solver.name for each in (year, seen_once)] == ["gaps", "values"]


def test_a_long_fit_says_so_before_any_work_and_what_would_be_quicker(caplog, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sampler, "sample", stop)
    monkeypatch.setattr("xstbayes.parallel.loky.cpu_count", lambda: 1)
    ds = networks.with_long_gaps(networks.scattered(250, 100), "z", 0.2)
    with pytest.raises(KeyboardInterrupt):
        ds.stbayes.fit("z ~ 1", method="mcmc", progress=False)
    (message,) = caplog.messages
    assert message.startswith("This fit will take about")
    slow = planned(ds, method="mcmc").seconds
    advised = {
        "method='laplace'": planned(ds, method="laplace"),
        "stb.GPP(knots=100, site_effect=False)": planned(ds, stb.GPP(knots=100, site_effect=False), method="mcmc"),
        "same model with site_effect=False": planned(ds, stb.Separable(site_effect=False), method="mcmc"),
    }
    for advice, quicker in advised.items():
        assert advice in message
        assert quicker.seconds < slow


def test_a_short_fit_says_nothing_and_cross_validation_speaks_once(ozone, caplog, monkeypatch):
    options = {"method": "ml", "starts": 1, "draws": 5, "seed": 1, "progress": False}
    ozone.stbayes.fit("ozone ~ 1", "gp", **options)
    assert not caplog.messages
    monkeypatch.setattr("xstbayes.inference.notice._LONG", 0.0)
    monkeypatch.setattr("xstbayes.parallel.loky.cpu_count", lambda: 1)
    ozone.stbayes.cross_validate("ozone ~ 1", "gp", folds=3, **options)
    assert [message[:22] for message in caplog.messages] == ["These 3 fits will take"]
