"""The families as scipy.stats has them, and data from each."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from bbeformula.families import FAMILIES

NAMES = ["binomial", "poisson", "negative-binomial", "gamma"]
IN_SCIPY = [name for name in FAMILIES if name not in ("tweedie", "ordinal")]
DF = 3.5


def inverse_link(name, eta):
    if name in ("binomial", "bernoulli", "beta", "beta-binomial"):
        return expit(eta)
    return np.asarray(eta) if name in ("gaussian", "student-t") else np.exp(eta)


def named(name, dispersion):
    """Return the parameters of a family that has this dispersion."""
    values = {"sigma": np.sqrt(dispersion), "dispersion": dispersion, "df": np.array([DF])}
    return {x.name: values[x.name] for x in FAMILIES[name].parameters}


def distribution(name, eta, dispersion, weights):
    mean = inverse_link(name, eta)
    if name == "gaussian":
        return stats.norm(mean, np.sqrt(dispersion / weights))
    if name == "student-t":
        return stats.t(DF, mean, np.sqrt(dispersion / weights))
    if name == "binomial":
        return stats.binom(np.asarray(weights).astype(int), mean)
    if name == "bernoulli":
        return stats.bernoulli(mean)
    if name == "beta":
        return stats.beta(weights * mean / dispersion, weights * expit(-eta) / dispersion)
    if name == "beta-binomial":
        trials = np.asarray(weights).astype(int)
        return stats.betabinom(trials, mean / dispersion, expit(-eta) / dispersion)
    if name == "poisson":
        return stats.poisson(mean)
    if name == "negative-binomial":
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    return stats.gamma(weights / dispersion, scale=mean * dispersion / weights)


def log_density(law, value):
    return law.logpmf(value) if hasattr(getattr(law, "dist", law), "logpmf") else law.logpdf(value)


def simulated(name, rows=300, seed=0):
    """Return a frame, and a formula of its curve, factor, groups and offset."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.random(rows),
            "g": rng.choice(["a", "b"], rows),
            "site": rng.integers(20, size=rows),
            "known": rng.normal(0, 0.3, rows),
            "n": rng.integers(1, 9, rows),
        }
    )
    eta = np.sin(5 * frame.x) + 0.7 * (frame.g == "b") + frame.known
    eta = (eta + rng.normal(0, 0.5, 20)[frame.site]).to_numpy()
    weights = frame.n if name == "binomial" else 1
    frame["y"] = distribution(name, eta, 0.4, weights).rvs(random_state=rng)
    response = "cbind(y, n - y)" if name == "binomial" else "y"
    return frame, f"{response} ~ s(x, k=8) + g + re(site) + offset(known)"
