"""GPBoost, as the benchmarks run it: exponential, by Vecchia's approximation with 20 neighbours."""

import numpy as np

from tests.benchmarks.measuring import timed


def model_at(where, has_time, family="gaussian", threads=1):
    """Return a model of (value, axis) coordinates. If there is a time, it is the first axis."""
    import gpboost

    options = {"cov_function": "matern_space_time" if has_time else "matern", "cov_fct_shape": 0.5}
    options |= {"gp_approx": "vecchia", "num_neighbors": 20, "num_parallel_threads": threads}
    return gpboost.GPModel(gp_coords=where, likelihood=family, **options)


def held_out_error(training, held_out, response, covariates=(), family="gaussian", axes=("x", "y")):
    """Return the seconds that a fit takes, and its error on a Dataset with the same times."""
    has_time = "time" in training.dims

    def arrays(ds):
        ds = ds.assign(step=("time", np.arange(ds.sizes["time"]))) if has_time else ds
        rows = ds.to_dataframe().dropna(subset=response).assign(intercept=1.0)
        columns = ["step"] * has_time + list(axes), [*covariates, "intercept"], response
        return (rows[each].to_numpy(float) for each in columns)

    (where, design, values), (new, new_design, truth) = arrays(training), arrays(held_out)
    model, seconds = timed(lambda: model_at(where, has_time, family).fit(y=values, X=design))
    predicted = model.predict(gp_coords_pred=new, X_pred=new_design, predict_response=True)["mu"]
    return {"seconds": seconds, "n": len(truth), "rmse": np.sqrt(np.mean((predicted - truth) ** 2))}
