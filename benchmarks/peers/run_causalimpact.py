"""Run bsts-causalimpact on studies given as JSON."""

import json
import sys
import time

import pandas as pd
from causal_impact import CausalImpact


def main() -> None:
    job, rows, began = json.load(sys.stdin), [], time.process_time()
    for seed, study in enumerate(job["studies"]):
        frame, start = pd.DataFrame(study)[["y", "x"]], job["start"]
        periods = [0, start - 1], [start, len(frame) - 1]
        settings = {"seed": seed, "prior_level_sd": job["level_sd"]}
        found = CausalImpact(frame, *periods, model_args=settings).summary_stats
        averages = found["point_effect_mean"], found["ci_lower"], found["ci_upper"]
        rows.append([(len(frame) - start) * float(average) for average in averages])
    print(json.dumps({"rows": rows, "seconds": time.process_time() - began}))


if __name__ == "__main__":
    main()
