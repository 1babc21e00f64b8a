"""A federation's survival curves."""

import json

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from distlearn._federation.scoring import ask_pooled
from distlearn._federation.sequence import SiteSequence
from distlearn._federation.sources.base import Reading
from distlearn._federation.sources.remote import EngineRows
from distlearn._program.reports.kaplan_meier import COLUMNS, FORMS, KaplanMeierRequest
from distlearn._rows.survival import read_times, round_times
from distlearn._utils.arrays import Array, Given
from distlearn._utils.text import TextTable


class SurvivalCurves(SiteSequence):
    def kaplan_meier(self, formula: str, times: Given = None) -> pd.DataFrame:
        """Tabulate each group's Kaplan-Meier curve on the pooled rows, with the log-rank test.

        With ``min_cell=1`` it is exact. Otherwise the groups share a grid of round times, on which
        each group's events and censorings in a step are 0 or at least ``min_cell``. Where there is
        no such grid, or a study's ledger has no room for it, the table is rounded.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(years, died) ~ treated"``. Several terms are crossed, and ``~ 1`` gives
            one curve. Rows that lack one of its values are left out.
        times : float or list of float, default=None
            Give only these. On a grid, each moves to the nearest time of the grid.

        Returns
        -------
        DataFrame
            For each ``group`` and ``time``: the rows ``at_risk``, the ``events`` since the last
            time, and the ``survival`` with its 95% limits ``ci_low`` and ``ci_high``, as R's
            ``survfit`` gives them. On a grid, ``at_risk`` leaves out those who left at that very
            time. ``attrs["logrank"]`` has the test's ``statistic``, ``df`` and ``pvalue``, and
            ``attrs["exact"]`` and ``attrs["rounded"]`` say which kind of table it is. Rows count
            by any weights. Unless those are whole numbers, the limits and the test are robust.

        Examples
        --------
        >>> import pandas as pd
        >>> from distlearn import Federation
        >>> table = pd.DataFrame({"years": range(1, 41), "died": 1})
        >>> federation = Federation.from_tables({"a": table[::2], "b": table[1::2]})
        >>> federation.kaplan_meier("Surv(years, died) ~ 1", times=[10, 20]).survival.tolist()
        [0.75, 0.5]
        """
        if not isinstance(formula, str):
            raise ValueError(FORMS)
        asked, selection = None if times is None else np.unique(read_times(times)), self._selection
        with selection.session.job(selection) as engine:
            reading = Reading(False, formula, "drop", "iid", None, True)
            parsed = EngineRows(engine, selection, reading, real_sites=True).formula
        assert parsed is not None
        answer = ask_pooled(selection, KaplanMeierRequest(formula=parsed))
        groups, exact, rounded, (statistic, df) = json.loads(answer.labels[0])
        parts = []
        for levels, values in zip(groups, answer.values.swapaxes(0, 1), strict=True):
            if asked is not None:
                values = _at(values, asked, exact)
            elif exact:  # The other times are those of other groups.
                moves = (values[2] > 0) | (np.diff(values[1], append=0) != 0)
                values = values[:, moves | (values[0] == 0)]
            name = levels[0] if len(levels) == 1 else ", ".join(map(str, levels)) or "all"
            parts.append(pd.DataFrame({"group": name, **dict(zip(COLUMNS, values, strict=True))}))
        table = TextTable(pd.concat(parts, ignore_index=True))
        if not (table[counts := ["at_risk", "events"]] % 1).any(axis=None):
            table[counts] = table[counts].astype(int)
        logrank = {"statistic": statistic, "df": int(df), "pvalue": float(chdtrc(df, statistic))}
        by = ", ".join(dict.fromkeys(each.column for each in parsed.factors))
        table.attrs.update(logrank=logrank, exact=exact, rounded=rounded, by=by)
        return table


def _at(values: Array, times: Array, exact: bool) -> Array:
    known = values[0]
    if not exact:
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
        times = known[np.unique(nearest)]
    known, keys = round_times(known), round_times(times)
    start = np.array([0, 0, 0, 1, 1, 1])
    found = np.column_stack([start, values])[:, (past := np.searchsorted(known, keys, "right"))]
    found[0], found[1] = times, np.r_[values[1], 0][np.searchsorted(known, keys)]
    found[2] = np.diff(np.r_[0, values[2].cumsum()][past], prepend=0)
    return found
