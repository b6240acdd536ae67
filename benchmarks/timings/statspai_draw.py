"""Run by StatsPAI's own Python: prints its version and the CPU seconds of one bootstrap draw."""

import sys
import time
import warnings

import pandas as pd
import statspai

DRAWS = 12
frame, degree = pd.read_csv(sys.argv[1]), int(sys.argv[2])
warnings.simplefilter("ignore")


def seconds(draws: int) -> float:
    began = time.process_time()
    roles = {"output": "y", "free": "m", "state": "k", "proxy": "price"}
    statspai.ackerberg_caves_frazer(
        frame, **roles, productivity_degree=degree, boot_reps=draws, seed=0
    )
    return time.process_time() - began


point = min(seconds(0), seconds(0))
print(statspai.__version__, (seconds(DRAWS) - point) / DRAWS)
