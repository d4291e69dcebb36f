"""The polio regression of Dunsmuir's course, and other help for the exact-likelihood models."""

import numpy as np

import bayes_gest as bg

SEASON = "cos1 + sin1 + cos2 + sin2"
POLIO = f"cases ~ trend + {SEASON}"


def polio_data():
    """A trend and two harmonics, of the months since January 1976."""
    data = bg.datasets.load("polio")
    t = np.arange(1, 169) - 73
    data["trend"] = t / 1000
    for k in (1, 2):
        data[f"cos{k}"], data[f"sin{k}"] = np.cos(np.pi * k * t / 6), np.sin(np.pi * k * t / 6)
    return data


def repeated(model, params, count=1):
    """Draws that all have the same values."""
    values = model.engine.parameters.complete(params)
    return {name: np.broadcast_to(value, (count, *value.shape)) for name, value in values.items()}


def assert_sample_mean(sample, expected):
    """Independent draws, along the first axis, are within 4 standard errors of their mean."""
    sample = np.asarray(sample, float)
    error = sample.std(axis=0) / np.sqrt(len(sample))
    np.testing.assert_array_less(np.abs(sample.mean(axis=0) - expected), 4 * error + 1e-12)
