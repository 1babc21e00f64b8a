"""One study of four sites on each engine, with the pooled rows that an oracle needs."""

import os
from dataclasses import dataclass
from functools import partial
from string import ascii_lowercase

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from distlearn import Federation
from distlearn._rows.rows import RawRows
from distlearn._rows.site_data import SiteData
from distlearn._sites.service.from_files import SiteKeyring, study_site
from distlearn._sites.settings.site import read_site
from tests.sites.studies import StudyFiles, write_toml

TERMS, PREDICTORS = "age + dose + sex + pain", ["age", "dose", "sex", "pain"]
COLUMNS = {
    "age": "number",
    "dose": "number",
    "stay": "number",
    "sex": ["f", "m"],
    "pain": ["dull", "none", "sharp"],
    "ill": [0, 1],
}
N_FOLDS = 3


def _site(random, n, age, risk):
    table = pd.DataFrame(
        {
            "age": random.normal(age, 9, n).round(),
            "dose": random.gamma(2, 1.5, n).round(2),
            "sex": random.permutation(np.resize(COLUMNS["sex"], n)),
            "pain": random.permutation(np.resize(COLUMNS["pain"], n)),
        }
    )
    margin = (table.age - 55) / 12 - 0.3 * table.dose + (table.pain == "sharp") + risk
    table["stay"] = (6 + margin + random.normal(size=n)).round(1)
    table["ill"] = (random.random(n) < expit(margin)).astype(int)
    return table[list(COLUMNS)]


def make_tables():
    """The last site has one class, and so few complete rows that they miss a fold's `min_rows`."""
    random = np.random.default_rng(0)
    shapes = (160, 50, 0), (110, 62, 1), (70, 45, 1), (26, 70, 50)
    tables = [_site(random, *shape) for shape in shapes]
    tables[0].loc[::15, "dose"] = np.nan
    tables[1].loc[::20, "pain"] = None
    tables[3].loc[18:, "dose"] = np.nan
    tables[3] = tables[3].assign(**{name: np.resize(COLUMNS[name], 26) for name in ("sex", "pain")})
    return tables


TABLES = make_tables()


def write_study(folder, tables=None, *, columns=COLUMNS, study=(), **options):
    """The files of a study whose sites are named "a", "b" and so on."""
    folder.mkdir(exist_ok=True)
    paths = {}
    for name, table in zip(ascii_lowercase, TABLES if tables is None else tables, strict=False):
        table.to_csv(paths.setdefault(name, folder / f"{name}.csv"), index=False)
        os.utime(paths[name], (0, 0))  # A site waits for a new file to settle.
    study = {"folds": N_FOLDS} | dict(study)
    return StudyFiles(folder, paths, seeded=True, columns=columns, study=study, **options)


def rehearse(folder, tables=None, *, columns=COLUMNS, min_rows=10, min_cell=5, **study):
    folder.mkdir(exist_ok=True)
    settings = {"name": "trial", "folds": N_FOLDS, "columns": columns} | study
    write_toml(path := folder / "rehearsal.toml", settings)
    if not isinstance(tables, dict):
        tables = dict(zip(ascii_lowercase, TABLES if tables is None else tables, strict=False))
    return Federation.from_tables(tables, study=path, min_rows=min_rows, min_cell=min_cell)


def rehearse_as(files):
    """A rehearsal on a study's tables that deals the folds as its sites do."""
    # The folds depend on every bit of a record, and older pandas parsers lose the last.
    read = partial(pd.read_csv, engine="pyarrow")
    tables = {name: read(files.folder / f"{name}.csv") for name in files.sites}
    federation = Federation.from_tables(tables, study=files.study)
    for name, site in federation._selection.session._engine._sites.items():
        own = read_site(files.site(name))
        site.keyring.secret = SiteKeyring(own.study, own.key).secret
    return federation


def connect(files, analyst="ana"):
    return Federation.connect(files.study, key=files.key(analyst))


@dataclass
class Study:
    federation: Federation
    rows: pd.DataFrame  # pooled, with each row's `owner` and `fold`
    per_site: bool = True
    rounds: bool = False  # It is a study, and so has the ledger and rounds its results.

    @classmethod
    def of(cls, federation, tables, files=None, per_site=True):
        """With a study's `files`, the folds are those that its sites deal."""
        parts, folds = [], federation.folds(N_FOLDS)
        for name, table in zip(federation.sites, tables, strict=True):
            draws = files and study_site(read_site(files.site(name))).current()[1].records.draws
            data = SiteData([RawRows(table, None, None)], name=name, draws=draws)
            masks = [data.cohort(fold._selection.rows).in_folds for fold in folds]
            parts.append(table.assign(owner=name, fold=np.argmax(masks, axis=0)))
        return cls(federation, pd.concat(parts, ignore_index=True), per_site, files is not None)

    @property
    def complete(self):
        return self.rows.dropna().reset_index(drop=True)

    def splitting(self, over):
        """The federation to split, and the same splits of the complete rows."""
        rows = self.complete
        if over == "folds":
            sequence, owners, groups = self.federation.folds(N_FOLDS), rows.fold, range(N_FOLDS)
        else:
            sequence, owners, groups = self.federation, rows.owner, self.federation.sites
        splits = [(np.flatnonzero(owners != i), np.flatnonzero(owners == i)) for i in groups]
        return sequence, splits


def encoded(model):
    """scikit-learn's counterpart of a model with the formula's terms."""
    dummies = OneHotEncoder(drop="first"), ["sex", "pain"]
    return make_pipeline(make_column_transformer(dummies, ("passthrough", ["age", "dose"])), model)
