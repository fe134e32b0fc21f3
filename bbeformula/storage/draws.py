"""The posterior as JSON and arrays, and back."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from bbeformula.arrays import group_rows
from bbeformula.posterior import GroupDraws, Posterior, SmoothDraws
from bbeformula.splines import Margin, Smooth


def write_draws(posterior: Posterior) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Split into what JSON can hold and named arrays."""
    arrays: dict[str, np.ndarray] = {"sigma": posterior.sigma, "beta": posterior.beta}
    for i, term in enumerate(posterior.smooths):
        arrays[f"smooth{i}.sizes"] = term.sizes
        arrays[f"smooth{i}.parameters"] = np.array(list(term.parameters.values()))
        arrays[f"smooth{i}.coefficients"] = term.coefficients
    for i, group in enumerate(posterior.groups):
        arrays[f"group{i}.effects"], arrays[f"group{i}.sd"] = group.effects, group.sd
    meta = {
        "chains": posterior.chains,
        "draws": posterior.draws,
        "smooths": [
            {**asdict(term.smooth), "parameters": list(term.parameters)}
            for term in posterior.smooths
        ],
        "groups": [group.label for group in posterior.groups],
        "notes": list(posterior.notes),
    }
    return meta, arrays


def read_draws(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Posterior:
    """Undo `write_draws`."""
    smooths = []
    for i, entry in enumerate(meta["smooths"]):
        margins = tuple(Margin(**margin) for margin in entry["margins"])
        sizes = arrays[f"smooth{i}.sizes"]
        shapes = {key: (math.prod(key), len(rows)) for key, rows in group_rows(sizes).items()}
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        parts = np.split(arrays[f"smooth{i}.coefficients"], ends[:-1])
        smooths.append(
            SmoothDraws.from_sizes(
                Smooth(entry["label"], margins, entry["domain"]),
                sizes,
                dict(zip(entry["parameters"], arrays[f"smooth{i}.parameters"], strict=True)),
                {key: part.reshape(shapes[key]) for key, part in zip(shapes, parts, strict=True)},
            )
        )
    groups = tuple(
        GroupDraws(label, arrays[f"group{i}.effects"], arrays[f"group{i}.sd"])
        for i, label in enumerate(meta["groups"])
    )
    sigma, beta, notes = arrays["sigma"], arrays["beta"], tuple(meta["notes"])
    return Posterior(meta["chains"], meta["draws"], sigma, beta, tuple(smooths), groups, notes)
