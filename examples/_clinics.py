"""Simulated patients of four clinics, which differ in size and in whom they see."""

import numpy as np
import pandas as pd
from scipy.special import expit

TRUE_ODDS_RATIOS = pd.Series({"age_decades": 1.6, "smoker": 2.2, "systolic_10mmHg": 1.2})
# Patients, mean age in decades, and share of smokers.
CLINICS = {
    "north": (600, 5.0, 0.2),
    "east": (250, 6.5, 0.3),
    "south": (120, 4.5, 0.5),
    "west": (60, 6.0, 0.15),
}


def clinic_tables():
    rng, tables = np.random.default_rng(0), {}
    for name, (n, age, smokers) in CLINICS.items():
        columns = rng.normal(age, 1.2, n), rng.binomial(1, smokers, n), rng.normal(13.5, 1.8, n)
        table = pd.DataFrame(dict(zip(TRUE_ODDS_RATIOS.index, columns, strict=True)))
        tables[name] = table.assign(
            ill=rng.binomial(1, expit(table @ np.log(TRUE_ODDS_RATIOS) - 6))
        )
    return tables
