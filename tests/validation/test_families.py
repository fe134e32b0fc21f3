import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

import bbeformula as bbe
from tests.responses import NAMES, simulated

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

QUICK = {"chains": 1, "draws": 300}
build = bbe.BBEModel.from_formula


def test_scores_of_counts_are_those_of_the_exact_predictive_distribution():
    """Under a flat prior on its log, a Poisson rate is gamma, and a new count negative binomial."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.poisson(3, 40), "times": rng.integers(1, 4, 40)})
    train, test = frame[:25], frame[25:]
    model = build("y ~ 1", frame, family="poisson", weights="times")
    (scores,) = model.cross_validate(folds=[(train.index, test.index)]).scores.itertuples()
    law = stats.nbinom(train.y @ train.times, 1 - 1 / (1 + train.times.sum()))
    assert scores.log_density == pytest.approx(
        np.average(law.logpmf(test.y), weights=test.times), abs=0.01
    )


def test_a_binomial_score_is_of_the_count_with_its_coefficient():
    frame, _ = simulated("binomial", rows=60)
    train, test = frame[:40], frame[40:]
    law = stats.betabinom(test.n, train.y.sum(), (train.n - train.y).sum())
    for left, weights in (("cbind(y, n - y)", None), ("I(y / n)", "n")):
        model = build(f"{left} ~ 1", frame, family="binomial", weights=weights)
        cv = model.cross_validate(folds=[(train.index, test.index)])
        assert cv.scores["log_density"].item() == pytest.approx(law.logpmf(test.y).mean(), abs=0.01)
        assert cv.rmse == pytest.approx(np.sqrt(np.mean((test.y - law.mean()) ** 2)), rel=0.01)
        assert cv.predictions.max() < 1


@pytest.mark.parametrize("name", [*NAMES, "binary"])
def test_the_right_model_covers_as_it_should(name):
    frame, formula = simulated(name.replace("binary", "poisson"), rows=2000)
    if name == "binary":
        name, formula = "binomial", formula.replace("y ~", "I(y > 0) ~")
    scores = build(formula, frame, family=name).cross_validate(2, alpha=0.2, **QUICK).scores
    assert abs(scores["coverage"].mean() - 0.8) < 4 * np.sqrt(0.8 * 0.2 / 2000)


def test_families_of_counts_are_ranked_by_log_density():
    frame, _ = simulated("negative-binomial", rows=600)
    models = {name: build("y ~ s(x, k=6)", frame, family=name) for name in NAMES[1:3]}
    table = bbe.compare({"line": LinearRegression(), **models}, frame, k=3, **QUICK)
    assert table.frame.index.tolist() == ["negative-binomial", "poisson", "line"]
    second = table.frame.loc["poisson"]
    assert second["log_density_diff"] == pytest.approx(table.frame["log_density"].diff().iloc[1])
    assert second["log_density_diff"] < -2 * second["log_density_diff_se"]
    assert table.as_text().splitlines()[2].split()[:4] == ["log", "dens", "vs", "best"]
    assert table.plot().axes[0].get_xlabel().startswith("Log density")


def test_the_same_count_may_be_binomial_or_poisson_and_the_same_amount_gaussian_or_gamma():
    frame, _ = simulated("binomial")
    rivals = {
        "poisson": build("y ~ x + offset(np.log(n))", frame, family="poisson"),
        "binomial": build("cbind(y, n - y) ~ x", frame, family="binomial"),
    }
    assert bbe.compare(rivals, frame, k=2, **QUICK).frame.index[0] == "binomial"
    frame, _ = simulated("gamma")
    rivals = {"gaussian": "y ~ x", "gamma": build("y ~ x", frame, family="gamma")}
    assert bbe.compare(rivals, frame, k=2, **QUICK).frame.index[0] == "gamma"


def test_what_cannot_be_ranked_is_refused_with_the_reason():
    frame, _ = simulated("poisson")
    counts = build("y ~ x", frame, family="poisson")
    for rival, message in (
        ("y ~ x", "probability of a count.*density"),
        (build("y ~ x", frame, family="poisson", weights="n"), "how often each row"),
        ((LinearRegression(), "y ~ x + offset(known)"), "no link"),
    ):
        with pytest.raises(bbe.BBEError, match=message):
            bbe.compare({"counts": counts, "rival": rival}, frame)


def test_a_classifier_is_scored_on_its_probabilities():
    frame, _ = simulated("poisson", rows=1000)
    frame["seen"] = np.where(frame.y > 0, "yes", "no")
    rivals = {"ours": "seen ~ x", "theirs": (LogisticRegression(C=1e6), "seen ~ x")}
    table = bbe.compare(rivals, frame, k=2, family="binomial", **QUICK).frame
    assert abs(table["log_density_diff"]).max() < 0.002


def test_a_fold_that_is_separated_is_reported_and_not_scored():
    frame, _ = simulated("poisson")
    frame["fold"] = frame.index % 3
    frame.loc[(frame.g == "a") & (frame.fold != 0), "y"] = 0
    with pytest.warns(bbe.BBEWarning, match="Failed in fold 0.*separation"):
        cv = build("y ~ g", frame, family="poisson").cross_validate(folds="fold", **QUICK)
    assert cv.scores["log_density"].isna().tolist() == [True, False, False]
