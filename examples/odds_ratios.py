"""From four clinics' tables to odds ratios with intervals, beside what each would find alone."""

import numpy as np
import pandas as pd
from _clinics import TRUE_ODDS_RATIOS, clinic_tables

from distlearn import DistributedLogisticRegression


def odds_ratios(patients):
    model = DistributedLogisticRegression(C=np.inf, cov_type="nonrobust")
    model.fit(patients.drop(columns="ill"), patients["ill"], sites=patients.index)
    ratios = model.summary(exponentiate=True).drop("intercept")[["coef", "ci_low", "ci_high"]]
    return ratios.apply(lambda row: "{:.2f} ({:.2f} to {:.2f})".format(*row), axis=1)


patients = pd.concat(clinic_tables()).droplevel(1)  # indexed by clinic
found = {
    f"{clinic} alone, n={len(own)}": odds_ratios(own)
    for clinic, own in patients.groupby(level=0, sort=False)
}
found[f"together, n={len(patients)}"] = odds_ratios(patients)
found["truth"] = TRUE_ODDS_RATIOS
print("Odds ratios with 95% intervals, on simulated patients")
print(pd.DataFrame(found).T.to_string())
