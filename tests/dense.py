"""The model written out with dense matrices, as the paper states it, sharing no package code."""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats
from scipy.interpolate import BSpline
from scipy.special import expit

LIMIT = 4.0  # Monte Carlo standard errors


def design(x, sizes, degree=3, extended=False):
    """The n-by-J tensor-product B-spline design, with equally spaced knots."""
    margins = []
    for column, k in zip(np.reshape(x, (len(x), -1)).T, sizes, strict=True):
        breaks = np.linspace(column.min(), column.max(), k - degree + 1)
        knots = np.pad(breaks, degree, mode="edge")
        if extended:
            knots = np.pad(breaks, degree, mode="reflect", reflect_type="odd")
        margins.append(BSpline.design_matrix(column, knots, degree).toarray())
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), margins)


def differences(sizes, orders):
    """The sum of squares of the differences that have these orders along the inputs."""
    steps = [np.diff(np.eye(k), order, axis=0) for k, order in zip(sizes, orders, strict=True)]
    return reduce(np.kron, [step.T @ step for step in steps])


def penalty(sizes, order=2):
    return sum(differences(sizes, order * along) for along in np.eye(len(sizes), dtype=int))


def centred(basis, by=None, weights=None):
    """Drop the first column, and centre the others against the smooth's constant."""
    z = np.ones(len(basis)) if by is None else by
    w = np.ones(len(basis)) if weights is None else weights
    columns = basis[:, 1:] * z[:, None]
    return columns - np.outer(z, (w * z) @ columns / (w @ z**2))


def log_size_prior(sizes, nu=None):
    nu = nu or 100.0 ** len(sizes)
    shifted = np.prod(sizes) - 4 ** len(sizes) + nu / np.e
    return shifted * np.log(nu / shifted) - nu / np.e


def log_marginal(y, linear, columns, precision, a_sigma=0.0, b_sigma=0.0):
    """From the n-by-n covariance of y, with the linear columns projected out."""
    complement = np.linalg.svd(linear)[0][:, linear.shape[1] :]
    z, u = complement.T @ y, complement.T @ columns
    covariance = np.eye(len(z)) + u @ np.linalg.solve(precision, u.T)
    squares = z @ np.linalg.solve(covariance, z)
    log_det = np.linalg.slogdet(covariance)[1]
    return -log_det / 2 - (a_sigma + len(z) / 2) * np.log(b_sigma + squares / 2)


@dataclass
class Atoms:
    """One basis of one term, and quadrature nodes for its prior precision."""

    columns: np.ndarray
    precisions: np.ndarray  # (nodes, d, d)
    log_weights: np.ndarray
    values: dict  # name -> a number, or one per node
    flat: int = 0


def tau_lambda_nodes(power, law, step=0.7, log_lambdas=(-9, 5)):
    """The trapezoid rule in logit(tau) and log(lambda), for tau ~ Beta(power, 1), lambda ~ law."""
    logits = np.log(power) + np.arange(-3 if power > 50 else -9, 9, 1.4 * step)
    tau, lam = np.meshgrid(expit(logits), np.exp(np.arange(*log_lambdas, step)), indexing="ij")
    of_tau = stats.beta(power, 1).logpdf(tau) + np.log(1.4 * step * tau * (1 - tau))
    return tau.ravel(), lam.ravel(), (of_tau + law.logpdf(lam) + np.log(step * lam)).ravel()


def blended(columns, roughness, rows, nodes, log_prior, values):
    """Atoms with precision ((1 - tau) P + tau B'B / n) / lambda."""
    tau, lam, log_weights = nodes
    precisions = np.multiply.outer((1 - tau) / lam, roughness[1:, 1:])
    precisions += np.multiply.outer(tau / lam, columns.T @ columns / rows)
    values = {**values, "tau": tau, "log lambda": np.log(lam)}
    return Atoms(columns, precisions, log_weights + log_prior, values)


def penalty_induced(x, all_sizes, by=None, step=0.7):
    rows = len(x) if by is None else np.count_nonzero(by)
    nodes = tau_lambda_nodes(1e4 / rows, stats.expon(scale=1 / 0.32), step)
    return [
        blended(centred(design(x, k), by), penalty(k), rows, nodes, log_size_prior(k), {"k": k[0]})
        for k in all_sizes
    ]


def posterior(y, linear, *terms):
    """Enumerate every combination of atoms; return means of (term, name), sigma^2 and the fit."""
    log_weights, summaries = [], []
    q = linear.shape[1]
    for atoms in itertools.product(*terms):
        columns = np.hstack([linear, *(each.columns for each in atoms)])
        picks = np.indices([len(each.log_weights) for each in atoms]).reshape(len(atoms), -1)
        matrices = np.tile(columns.T @ columns, (picks.shape[1], 1, 1))
        log_weight, start, summary = 0.0, q, {}
        for i, (each, pick) in enumerate(zip(atoms, picks, strict=True)):
            block = slice(start, start := start + each.columns.shape[1])
            matrices[:, block, block] += each.precisions[pick]
            log_det = np.log(np.linalg.eigvalsh(each.precisions)[:, each.flat :]).sum(axis=1)
            log_weight += (each.log_weights + log_det / 2)[pick]
            for name, value in each.values.items():
                summary[i, name] = np.broadcast_to(value, each.log_weights.shape)[pick]
        means = np.linalg.solve(matrices, columns.T @ y)
        squares, dof = y @ y - means @ (columns.T @ y), len(y) - q - sum(a.flat for a in atoms)
        log_weights.append(
            log_weight - (np.linalg.slogdet(matrices)[1] + dof * np.log(squares)) / 2
        )
        summaries.append({**summary, "variance": squares / (dof - 2), "fit": means @ columns[:8].T})
    weights = np.exp(np.concatenate(log_weights) - max(map(np.max, log_weights)))
    weights /= weights.sum()
    return {key: weights @ np.concatenate([s[key] for s in summaries]) for key in summaries[0]}


def standard_errors(draws, expected, chains=4, least_sd=0.0):
    """How many Monte Carlo standard errors the mean of the draws is from what is expected."""
    draws = np.asarray(draws, dtype=float)
    ess = len(draws)
    if np.ptp(draws) > 0:
        ess = array_stats.ess(draws.reshape(chains, -1), chain_axis=0, draw_axis=1, method="mean")
    return abs(draws.mean() - expected) / (max(draws.std(), least_sd) / np.sqrt(ess))


def assert_agrees(results, data, exact, columns):
    """Check sigma^2, the first fitted values, and these columns of draws: exact's key -> draws."""
    pairs = {key: (draws, exact[key]) for key, draws in columns.items()}
    pairs["variance"] = results.draws["sigma"] ** 2, exact["variance"]
    fits = np.asarray(results.predict_draws(data.head(8))).T
    pairs |= {f"row {i}": pair for i, pair in enumerate(zip(fits, exact["fit"], strict=True))}
    errors = {key: standard_errors(*pair) for key, pair in pairs.items()}
    assert max(errors.values()) < LIMIT, errors


def smooth_columns(results, index, label, name):
    draws = results.draws
    return {
        (index, "k"): draws[f"{label}.k[{name}]"],
        (index, "tau"): draws[f"{label}.tau"],
        (index, "log lambda"): np.log(draws[f"{label}.lambda"]),
    }
