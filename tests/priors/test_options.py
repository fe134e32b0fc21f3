import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe


@pytest.mark.parametrize(
    ("prior", "option", "value"),
    [
        (bbe.PenaltyInduced, "nu", 0),
        (bbe.PenaltyInduced, "c_tau", None),
        (bbe.PenaltyInduced, "c_lambda", float("nan")),
        (bbe.PenaltyInduced, "tau", 1.5),
        (bbe.PenaltyInduced, "lambda_", "1"),
        (bbe.PenaltyInduced, "full_rank", "yes"),
        (bbe.ZellnerSiow, "nu", -1),
        (bbe.PSpline, "b", 0),
        (bbe.Adaptive, "max_functions", 2.5),
    ],
)
def test_a_bad_hyperparameter_is_named(prior, option, value):
    with pytest.raises(bbe.OptionError, match=option):
        prior(**{option: value})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x)", {"prior": "adaptve"}, "Did you mean 'adaptive'"),
        ("y ~ s(x)", {"prior": bbe.Robust}, r"write Robust\(\)"),
        ("y ~ s(x)", {"prior": "ridge", "sampler": "paper"}, 'Use sampler="collapsed"'),
        ("y ~ s(x, domain='data')", {"prior": "pspline"}, 'needs domain="box"'),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(formula, options, message):
    data = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["x", "y"])
    with pytest.raises(bbe.BBEError, match=message):
        bbe.fit(formula, data, **options)
