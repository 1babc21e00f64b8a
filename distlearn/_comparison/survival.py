"""Draw survival curves above their numbers at risk."""

from typing import Any

import numpy as np
import pandas as pd

from distlearn._comparison.drawing import add_legend, axes_or_new
from distlearn._program.reports.kaplan_meier import COLUMNS, MAX_GROUPS
from distlearn._utils.text import escape

LONGEST_LABEL = 20
FIRST_LINE, LINE = 46, 14  # points below the axes, and between lines


def plot_survival(table: pd.DataFrame, ax: Any = None) -> Any:
    """Draw Kaplan-Meier curves with their 95% bands, the numbers at risk and the log-rank test.

    Parameters
    ----------
    table : DataFrame
        From ``Federation.kaplan_meier``. A curve on a grid is known only at the grid's times, so
        lines join those.
    ax : matplotlib Axes, default=None
        None makes a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from distlearn import Federation, plot_survival
    >>> table = pd.DataFrame({"years": range(1, 41), "died": 1})
    >>> federation = Federation.from_tables({"a": table[::2], "b": table[1::2]})
    >>> plot_survival(federation.kaplan_meier("Surv(years, died) ~ 1")).get_ylabel()
    'survival'
    """
    fits = isinstance(table, pd.DataFrame) and {"group", *COLUMNS} <= set(table)
    if not (fits and 0 < table["group"].nunique() <= MAX_GROUPS):
        raise ValueError("plot_survival takes the table that Federation.kaplan_meier gives.")
    groups = {escape(str(name)): rows for name, rows in table.groupby("group", sort=False)}
    ax, exact = axes_or_new(ax, (7.5, 4.4 + 0.2 * len(groups))), table.attrs.get("exact", True)
    lines = []
    for rows in groups.values():
        style = {"drawstyle": "steps-post"} if exact else {"marker": "."}
        lines += ax.plot(rows["time"], rows["survival"], **style)
        band = {"color": lines[-1].get_color(), "alpha": 0.15, "step": "post" if exact else None}
        ax.fill_between(rows["time"], rows["ci_low"], rows["ci_high"], linewidth=0, **band)
    times = np.unique(table["time"])
    ticks = np.array([each for each in ax.get_xticks() if times[0] <= each <= times[-1]])
    if not exact or len(times) < len(ticks) or len(times) * len(groups) == len(table) > len(times):
        ticks = _spaced(times, ticks)  # The numbers at risk are known only at these.
    ax.set_xticks(ticks, [f"{each:g}" for each in ticks])
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
    ax.spines[["top", "right"]].set_visible(False)

    def write(text: str, line: int, time: float | None = None, **style: Any) -> None:
        where = ax.transAxes if time is None else ax.get_xaxis_transform()
        offset = -10 * (time is None and line > 0), -FIRST_LINE - LINE * line
        style |= {"xycoords": where, "textcoords": "offset points", "annotation_clip": False}
        ax.annotate(text, (time or 0, 0), offset, parse_math=False, usetex=False, **style)

    write("Number at risk" + ", rounded" * table.attrs.get("rounded", False), 0, weight="bold")
    for place, ((name, rows), line) in enumerate(zip(groups.items(), lines, strict=True), 1):
        short = name if len(name) <= LONGEST_LABEL else f"{name[: LONGEST_LABEL - 1]}…"
        write(short, place, ha="right", color=line.get_color())
        counts = np.r_[rows["at_risk"], 0][np.searchsorted(rows["time"], ticks)]
        for time, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", place, time, ha="center")
    if len(groups) > 1:
        add_legend(ax, lines, list(groups), escape(table.attrs.get("by", ""))[:LONGEST_LABEL])
    if (p := table.attrs.get("logrank", {}).get("pvalue", np.nan)) >= 0:
        shown = "< 0.001" if p < 0.001 else f"= {p:.2g}"
        ax.annotate(f"log-rank p {shown}", (0.03, 0.04), xycoords="axes fraction")
    return ax


def _spaced(times: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """The times nearest to these ticks and to the ends, unless their labels would meet."""
    kept = [times[0]]
    for each in times[np.abs(times - np.r_[ticks, times[-1]][:, None]).argmin(axis=1)]:
        kept += [each] * bool(each - kept[-1] > np.ptp(times) / 12)
    return np.array(kept)
