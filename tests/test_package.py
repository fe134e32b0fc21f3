"""What importing the package costs, and the names that released manuals rely on."""

import inspect
import re
import subprocess
import sys

import pytest

import bbeformula as bbe
from bbeformula import sklearn
from bbeformula.results.loo import LeaveOneOut
from bbeformula.results.prediction import Prediction
from bbeformula.validation import Comparison, CrossValidation

HEAVY = "arviz arviz_stats dask matplotlib scipy.signal scipy.stats sklearn statsmodels xarray"
SMALL_FIT = """
import sys
import numpy as np
import bbeformula as bbe

x = np.linspace(0, 1, 200)
bbe.fit("y ~ s(x)", {"x": x, "y": np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.3, 200)})
print(*sys.modules)
"""


def test_a_plain_fit_imports_no_heavy_library():
    run = subprocess.run(
        [sys.executable, "-c", SMALL_FIT], capture_output=True, text=True, check=True
    )
    loaded = set(run.stdout.split())
    assert "bbeformula" in loaded
    assert loaded & set(HEAVY.split()) == set()


# The functions and attributes that the Python examples of released manuals use, each with the
# keywords that they pass. A release adds its own; none is ever taken out.
RELEASED = [
    (
        bbe,
        """BBEModel DataError PenaltyInduced:nu,tau compare:chains,draws,k load:context
        fit:a_sigma,family,prior,seed,sigma""",
    ),
    (bbe.BBEModel, "data fit from_formula cross_validate:chains,draws,folds,groups,k,n_jobs,seed"),
    (
        bbe.BBEResults,
        """bse concurvity conf_int cross_validate:chains,draws,folds,groups,k,n_jobs,seed
        difference:average,band,exclude,which draws edf get_prediction:exclude loo nobs params
        partial_effect:band,derivative,points,which plot:ax,derivative,residuals,rug,which
        plot_diagnostics plot_difference:by,levels plot_predictions:at,ax,by predict predict_draws
        resid rsquared save:data summary to_arviz:predictive,seed warnings""",
    ),
    (Prediction, "conf_int summary_frame:alpha"),
    (LeaveOneOut, "elpd p_loo pareto_k pointwise se"),
    (CrossValidation, "predictions rmse scores"),
    (Comparison, "as_latex plot"),
    (sklearn, "BBEClassifier:random_state BBERegressor:random_state"),
    (sklearn.BBEClassifier, "fit predict_proba"),
]


@pytest.mark.parametrize(("owner", "names"), RELEASED, ids=[x.__name__ for x, _ in RELEASED])
def test_the_names_in_released_manuals_exist(owner, names):
    for name, *keywords in (re.split("[:,]", each) for each in names.split()):
        assert hasattr(owner, name) or name in getattr(owner, "__dataclass_fields__", ())
        if keywords:
            inspect.signature(getattr(owner, name)).bind_partial(**dict.fromkeys(keywords))
