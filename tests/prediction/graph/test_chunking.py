import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from xstbayes import memory
from xstbayes.components import remainder
from xstbayes.prediction.graph import chunking


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 6), st.integers(1, 8), st.integers(2, 9), st.booleans())
def test_chunks_do_not_change_the_values(ozone_fit, weather, draw, lat, lon, joint):
    options = {"aggregate": "max", "keep_draws": True, "draws": 6, "seed": 1, "joint": joint}
    chunked = ozone_fit.predict(weather.chunk(time=7), chunks={"draw": draw, "lat": lat, "lon": lon}, **options)
    assert chunked.ozone.chunksizes["draw"][0] == draw
    xr.testing.assert_allclose(
        chunked.compute(scheduler="synchronous"), ozone_fit.predict(weather, **options), rtol=1e-9
    )


def test_joint_draws_from_waves_have_no_seams(ozone_fit, weather, monkeypatch):
    monkeypatch.setattr(remainder, "MOST_EXACT", 0)
    whole, cut = (
        ozone_fit.predict(weather, joint=True, draws=4, seed=1, chunks=each) for each in (None, {"lat": 3, "lon": 2})
    )
    xr.testing.assert_allclose(whole, cut, rtol=1e-7)


def test_factors_too_large_to_share_are_made_for_each_block_to_the_same_effect(ozone_fit, weather, monkeypatch):
    shared = ozone_fit.predict(weather, seed=1, chunks={"lat": 2})
    monkeypatch.setattr(chunking, "factor_bytes", lambda structure: int(memory.limit() / 200))
    apart = ozone_fit.predict(weather, seed=1, chunks={"lat": 2, "draw": shared.chunksizes["draw"][0]})
    assert len(apart.ozone.data.dask) > len(shared.ozone.data.dask)
    xr.testing.assert_equal(apart, shared)
