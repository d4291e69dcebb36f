"""The data of the KFAS reference cases."""

import numpy as np

from bayes_gest import datasets
from tests.support.shared import reference_values

CASES = reference_values("kalman")["cases"]


def case_data(name):
    if name.startswith("nile"):
        data = datasets.load("nile").astype(float)
        if "missing" in name:
            data.iloc[np.r_[20:40, 60:80]] = np.nan
        return data
    columns = ["drivers"] if name.startswith("drivers") else ["front", "rear"]
    data = np.log(datasets.load("seatbelts")[columns])
    if "missing" in name:
        data.iloc[np.r_[9:20, 191], 0] = np.nan
        data.iloc[np.r_[14:30, 99], 1] = np.nan
    if "diffuse_phase" in name:
        data.iloc[:3, 0] = np.nan
    return data
