import pytest
from statsmodels.genmod import families as theirs

import bbeformula as bbe
from bbeformula.families import resolve_family
from tests.responses import NAMES, simulated


@pytest.mark.parametrize(
    ("family", "name"),
    [
        (theirs.Gaussian(), "gaussian"),
        (theirs.Binomial(), "binomial"),
        (theirs.Poisson(), "poisson"),
        (theirs.Gamma(theirs.links.Log()), "gamma"),
    ],
)
def test_statsmodels_objects_stand_for_names(family, name):
    assert resolve_family(family) == resolve_family(name)


def test_a_fixed_parameter_is_not_ignored_in_silence():
    with pytest.warns(bbe.BBEWarning, match=r"alpha=0.5 .* not used"):
        assert resolve_family(theirs.NegativeBinomial(alpha=0.5)).name == "negative-binomial"
    with pytest.warns(bbe.BBEWarning, match=r"var_power=1.5 .* not used"):
        assert resolve_family(theirs.Tweedie(var_power=1.5)).name == "tweedie"


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (theirs.Binomial(theirs.links.Probit()), "logit link only.*Probit"),
        (theirs.Binomial(theirs.links.CLogLog()), "CLogLog"),
        (theirs.Gamma(), 'InversePower.*family="gamma"'),
        (theirs.Gaussian(theirs.links.Log()), "identity link only"),
        (theirs.InverseGaussian(), "no InverseGaussian family"),
        (theirs.Poisson, r"write Poisson\(\)"),
        ("negative_binomial", "Did you mean 'negative-binomial'"),
        ("weibull", "not 'weibull'"),
        ("quasipoisson", 'family="negative-binomial", or family="tweedie"'),
        ("quasibinomial", 'family="beta-binomial", for other shares family="beta"'),
        ("ocat(R=3)", 'family="ordinal"'),
        (None, "not None"),
    ],
)
def test_what_is_lacking_is_refused_by_name(family, message):
    with pytest.raises(bbe.OptionError, match=message):
        resolve_family(family)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kappa": 10}, "kappa .* has no sigma"),
        ({"a_sigma": 1}, "a_sigma .* has no sigma"),
        ({"b_sigma": 1}, "b_sigma .* has no sigma"),
        ({"prior": "beta-prime"}, "beta-prime prior .* Gaussian likelihood"),
        ({"prior": bbe.Robust()}, "robust prior .* Gaussian likelihood"),
        ({"sampler": "paper"}, "only plain Gaussian noise"),
    ],
)
def test_options_that_need_a_gaussian_response_are_refused(name, options, message):
    frame, formula = simulated(name)
    with pytest.raises(bbe.OptionError, match=message):
        bbe.fit(formula, frame, family=name, **options)


@pytest.mark.parametrize("name", NAMES)
def test_the_default_prior_is_adaptive_however_many_the_rows(name):
    frame, formula = simulated(name, rows=5000)
    for prior, expected in ((None, bbe.Adaptive()), ("penalty-induced", bbe.PenaltyInduced())):
        model = bbe.BBEModel.from_formula(formula, frame, family=name, prior=prior)
        assert model.specification.design.smooths[0].prior == expected
