"""A small fit of every kind that a saved file must carry, and what each must give when loaded.

The pinned files were made from these cases: add new ones, and change none.
"""

import datetime
import math
import warnings
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

import bbeformula as bbe

ROWS = 48


def bend(values):
    return values**2


SUPPLIED = {"bend": bend, "ZoneInfo": zoneinfo.ZoneInfo}
CONTEXT = SUPPLIED | {
    "pd": pd,
    "math": math,
    "sin": np.sin,
    "edges": np.array([1, 1.5, 2]),
    "doses": pd.Series({"a": 1.0, "b": 2.0, "c": 5.0}),
    "settings": {"shift": 0.5, "zone": "Asia/Tokyo", "spline": {"df": 4}},
}


class Kind(NamedTuple):
    terms: str
    options: dict = {}  # noqa: RUF012


KINDS = {
    "intercept": Kind("1"),
    "groups-alone": Kind("0 + re(site)"),
    "curve": Kind("s(x, k_max=9)", {"kappa": 10, "a_sigma": 1, "b_sigma": 0.5, "seed": None}),
    "paper-sampler": Kind("s(x, k_max=8) + g", {"sampler": "paper"}),
    "surface": Kind("te(x, z, bs=('cc', 'cr'), bounds=((0, 3), None), knots='quantile', k_max=6)"),
    "data-domain": Kind("te(x, z, domain='data', k=5, prior=PenaltyInduced(nu=5, tau=0.5))"),
    "three-inputs": Kind("te(x, z, w, degree=(1, 1, 2), m=1, k_max=3)"),
    "adaptive": Kind(
        "s(x, k_max=12) + s(z, prior=Adaptive(max_functions=9))", {"prior": "adaptive"}
    ),
    "g-priors": Kind(
        "s(x, k_max=6, prior='zellner-siow') + s(z, k_max=6, prior=BetaPrime(nu=3))"
        " + s(w, k_max=6, prior='robust') + s(day, k_max=6, prior='ridge')"
    ),
    "pspline": Kind(
        "s(day, by=g, k=6, bounds=(pd.Timestamp('2020-01-01'), '2021-01-01'))", {"prior": "pspline"}
    ),
    "anisotropic": Kind("te(x, z, k=(4, 5), prior=AnisotropicPSpline(a=1, b=0.01))"),
    "varying": Kind("scale(z) + s(day - day.min(), by=z, k=5) + re(site) + offset(np.log(x))"),
    "weights-column": Kind("s(gappy, k=5) + re(g)", {"weights": "w"}),
    "weights-array": Kind("x * g + flag", {"weights": np.resize([1, 2, 0, 3, np.nan], ROWS)}),
    "transforms": Kind(
        "center(x) + poly(z, 2) + bs(w, df=4) + cr(day.dt.day, df=3, constraints='center')"
    ),
    "contrasts": Kind(
        "C(g, Treatment('b')) + C(x > 1.5, contr.sum) + C(pd.cut(z, edges)) + C(site)"
    ),
    "categories": Kind("s(x, by=grade, k=4) + I(z * grade.cat.codes) + I(w * (grade > 'low'))"),
    "borrowed": Kind("s(x / x.max(), k=5) + sin(math.pi * z) + I(g.map(doses)) + bend(w)"),
    "settings": Kind(
        "I(x - settings['shift'] - x.mean()) + bs(z, **settings['spline']) + C(site.astype(str))"
        " + I(day.dt.tz_convert(settings['zone']).dt.day) + I(w.astype(np.float64))"
        " + I(day.dt.tz_convert(ZoneInfo('Etc/GMT+5')).dt.dayofweek)"
    ),
    "odd-names": Kind("s(`it's \"x\"`, by=flag, k=4) + Q('supplied') + C(clock)"),
    "slopes": Kind("x + re(g/site) + re(site, by=np.log(z))"),
    "pooled-curves": Kind("s(day, site, bs='fs', k_max=7) + s(x, g, bs='fs', k=5, bounds=(0, 3))"),
    "interaction": Kind("s(x, by=g, k=4) + re(g) + ti(x, z, k_max=5)"),
    "series": Kind("s(x, k=5) + ar(day, by=g:flag)", {"weights": "w"}),
    "uneven-series": Kind("x + ar(z)"),
    "student-t": Kind("s(x, k=5) + re(site)", {"family": "student-t"}),
    "sigma": Kind(
        "x + re(g)", {"sigma": "~ s(z, k=5) + flag + scale(w) + re(site) + offset(np.log(x))"}
    ),
    "student-t-sigma": Kind(
        "x", {"family": "student-t", "sigma": "~ s(z, by=w, k=4) + s(x, site, bs='fs', k=4)"}
    ),
}


def make_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(1, 2, (ROWS, 5)), columns=["y", "x", "z", "w", "supplied"])
    grades = ["none", "low", "middle", "high"]
    return data.assign(
        y=data.y + np.sin(5 * data.x),
        g=np.resize(["b", "a", "c"], ROWS),
        site=np.arange(ROWS) % 5,
        flag=rng.random(ROWS) < 0.5,
        grade=pd.Categorical(rng.choice(["low", "high"], ROWS), grades, ordered=True),
        day=pd.date_range("2020-03-01", periods=ROWS, tz="Europe/Oslo"),
        clock=[datetime.time(hour % 2) for hour in range(ROWS)],
        gappy=data.x.mask(np.arange(ROWS) % 7 == 3),
        **{'it\'s "x"': data.x},
    ).set_axis([f"r{i}" for i in range(ROWS)])


def fit(name, **defaults):
    terms, options = KINDS[name].terms, defaults | KINDS[name].options
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        return bbe.fit(f"y ~ {terms}", make_data(), chains=2, draws=10, context=CONTEXT, **options)


def figures(results):
    """Return what a fit says of new rows, one of an unseen site, of its own rows, and of itself."""
    new = make_data().head(4).assign(site=[0, 1, 2, 3 if "C(site" in results.model.formula else 9])
    parts = [
        results.get_prediction(new).summary_frame(),
        results.simulate(new, draws=2, seed=0),
        results.resid.iloc[::9],
        results.draws.iloc[::19],
        results.conf_int(),
        [results.nobs, results.rsquared, results.scale],
    ]
    return {"numbers": np.concatenate(parts, axis=None).tolist(), "draws": list(results.draws)}
