import os
import random
from pathlib import Path
from types import SimpleNamespace

import pytest

import xstbayes as stb
from tests.helpers import quick_fit
from xstbayes import arguments


def pytest_configure():
    """The tests already fill the cores, so each of the processes that they start keeps to one."""
    for name in ("LOKY_MAX_CPU_COUNT", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def pytest_collection_modifyitems(items):
    """The examples take longest. If they ran last, one core would wait for the other."""
    items.sort(key=lambda item: item.path.name != "test_examples.py")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """A call that gives no seed draws one. Those repeat too, so that no test passes by chance."""
    arguments.secrets = SimpleNamespace(randbits=random.Random(0).getrandbits)


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data. Tests that need it skip without it, except in CI."""
    folder = os.environ.get("XSTBAYES_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder).resolve()
    if os.environ.get("XSTBAYES_REQUIRE_DATA"):
        pytest.fail("XSTBAYES_DATA must name the folder of real data in CI")
    pytest.skip("real data is absent: set XSTBAYES_DATA to its folder")


@pytest.fixture(scope="session")
def ozone():
    """A small simulated network. Tests must not change it in place."""
    return stb.datasets.simulated_ozone(sites=12, days=20)


@pytest.fixture(scope="session")
def weather():
    return stb.datasets.simulated_weather((9, 8), days=22)


@pytest.fixture(scope="session")
def ozone_fit(ozone):
    return quick_fit(ozone, "ozone ~ tmax + wind", transform="sqrt", draws=40, chains=2)
