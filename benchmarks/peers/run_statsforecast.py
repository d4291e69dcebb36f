"""Forecast some series with one of statsforecast's automatic models, and time each."""

import json
import sys
import time
import warnings

import numpy as np
from statsforecast import models


def forecast(name: str, series: dict, levels: list[float]) -> dict:
    """Return the point forecast, and a quantile for each level."""
    widths = [round(abs(200 * level - 100)) for level in levels]
    start = time.process_time()
    found = getattr(models, name)(season_length=series["period"]).forecast(
        np.array(series["x"], float), series["h"], level=sorted(set(widths) - {0})
    )
    seconds = time.process_time() - start
    keys = [
        f"{'lo' if level < 0.5 else 'hi'}-{width}" if width else "mean"
        for level, width in zip(levels, widths, strict=True)
    ]
    return {"quantiles": [np.asarray(found[key]).tolist() for key in keys], "seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = json.load(sys.stdin)
    forecast(job["model"], job["series"][0], job["levels"])
    print(json.dumps({"found": [forecast(job["model"], s, job["levels"]) for s in job["series"]]}))
