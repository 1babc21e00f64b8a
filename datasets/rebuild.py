"""Rebuild the two CSV files from their sources. README.md says how to get the sources."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import rdata

HOUSING_COLUMNS = "CRIM,ZN,INDUS,CHAS,NOX,RM,AGE,DIS,RAD,TAX,PTRATIO,B,LSTAT,MEDV"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("spam_rda", type=Path)
parser.add_argument("boston_housing_csv", type=Path)
sources = parser.parse_args()

spambase = rdata.read_rda(sources.spam_rda)["spam"]
spambase["spam"] = (spambase.pop("type") == "spam").astype(int)
values = np.loadtxt(sources.boston_housing_csv, delimiter=",")
housing = pd.DataFrame(values, columns=HOUSING_COLUMNS.split(","))
for name, table in {"spambase": spambase, "housing": housing}.items():
    table.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False, float_format="%.12g")
