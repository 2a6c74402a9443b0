import ast
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import xstbayes as stb
from tests.helpers import quick_fit
from xstbayes.models.base import MODELS, Model
from xstbayes.spatial.correlation import CORRELATIONS, Correlation


def run(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_importing_registers_the_accessor_and_loads_nothing_else():
    code = "import sys, xarray; before = set(sys.modules); import xstbayes; xarray.Dataset().stbayes"
    assert run(f"{code}; print(*sorted(set(sys.modules) - before))") == "xstbayes xstbayes.accessor"


def test_the_core_works_without_the_extras_and_names_a_missing_one():
    code = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "distributed", "rdata"]))
import xstbayes as stb
fit = stb.datasets.simulated_ozone(5, 5).stbayes.fit("ozone ~ 1", "gp", method="laplace", draws=5, seed=1)
fit.predict(store={})
try:
    fit.plot.density()
except ImportError as error:
    print(error)
"""
    assert "[plot]" in run(code)


def test_every_public_name_loads_and_is_known_to_type_checkers():
    assert all(getattr(stb, name).__doc__ for name in stb.__all__)
    (block,) = (node for node in ast.parse(Path(stb.__file__).read_text()).body if isinstance(node, ast.If))
    assert sorted(alias.name for node in block.body for alias in node.names) == stb.__all__


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in Path(stb.__file__).parent.rglob("*.py"))
    names = [node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()


@pytest.fixture
def registry():
    before = dict(MODELS)
    yield
    MODELS.clear()
    MODELS.update(before)


def test_a_new_model_and_a_new_correlation_need_nothing_else_changed(ozone, registry, monkeypatch, tmp_path):
    monkeypatch.setitem(CORRELATIONS, "stable", Correlation("stable", lambda h, _: np.exp(-np.sqrt(h))))

    @dataclass(frozen=True, repr=False)
    class Drifting(Model):
        def field(self, setting):
            return replace(super().field(setting), start="walk")

    quick_fit(ozone, "ozone ~ tmax", Drifting(covariance="stable"), store=tmp_path / "fit.zarr")
    assert stb.score(stb.open_fit(tmp_path / "fit.zarr").predict(joint=True, seed=1), ozone).r2 > 0.5
