"""Advice for messages: hetreg's spelling for what users of R, patsy or pandas write in formulas.

`ADVICE` is keyed by a function's name. It is shown when hetreg has no such function, or has one
that takes other arguments.
"""

from __future__ import annotations

import re

_LAG_ADVICE = "Write lag(x), lag(x, -1) for a lead, or diff(x). They take time= and groups=."
FILL_ADVICE = (
    "Rows with a missing value are dropped first, so fill it in, or test for it, in the table."
)
_REFERENCE_ADVICE = "To choose the reference level, write relevel(g, ref='b')."
_NO_NA_RM = "Missing values are dropped before it runs, so it needs no na.rm."

# Each key lists, between spaces, the functions that share the advice.
_ADVICE_BY_NAMES = {
    "residuals resid": "Write m.resid for the residuals of a Fit m.",
    "fitted fitted.values predict": "Write m.fittedvalues for the fitted values of a Fit m.",
    # Besides lead and shift, these are the lag operators of Stata, plm and fixest.
    "lead L D l f d shift": _LAG_ADVICE,
    "cumsum cumprod cummax cummin rank": "Make the column first, as with df['x'].cumsum().",
    "is.na": f"In a subset, write x.isna(). Elsewhere it is of no use. {FILL_ADVICE}",
    "coalesce replace_na": FILL_ADVICE,
    "as.Date": "Compare a column of dates with text, as in day >= '2024-01-31'.",
    "seq": "Write 1:3 for whole numbers, or np.arange().",
    "max": f"It takes one column. For the larger of two in each row, write pmax. {_NO_NA_RM}",
    "min": f"It takes one column. For the smaller of two in each row, write pmin. {_NO_NA_RM}",
    "mean median sd sum": f"It takes one column. {_NO_NA_RM}",
    "var": "Write sd(x)^2.",
    "round": "Write round(x, 2).",
    "C": f"Write C(g) or C(g, Sum). {_REFERENCE_ADVICE}",
    "i": "i() gives several columns, so it must be a term, or be crossed with others by ':'.",
    "sunab": "Write a term for each cohort, as in i(year, cohort == 2012, ref=2011).",
    "factor as.factor ordered": "Write factor(g, levels=c('b', 'a')), or C(g, Poly) for a trend.",
    "relevel reorder": _REFERENCE_ADVICE,
    "as.integer trunc": "Write x.astype(int).",
    "as.character as.logical": "Write factor(x).",
    "as.double": "Write as.numeric(x).",
    "interaction paste": "Write a:b in a formula, or use data.groupby(['a', 'b']).ngroup().",
    "cut": "Write pd.cut(x, [0, 10, 20]), after importing pandas as pd.",
    "cbind": "Fit one response at a time, and join regressors with +.",
    "poly": "Write poly(x, 2) or poly(x, 2, raw=TRUE), for one variable.",
    "Frequency Sampling": "Write the kind outside the quotes, as in weights=hr.Frequency('n').",
    "s te rcs lo": "For a smooth curve, write ns(x, df=4).",
}
ADVICE = {name: advice for names, advice in _ADVICE_BY_NAMES.items() for name in names.split()}

_METHOD_ALONG_ROWS = re.compile(r"\.(shift|diff|pct_change|rolling)\(")


def advice_on_lags(expression: str | None) -> str:
    """A sentence to add if an expression uses pandas to reach earlier or later rows, or else ""."""
    if expression is not None and _METHOD_ALONG_ROWS.search(expression):
        return f" {_LAG_ADVICE}"
    return ""
