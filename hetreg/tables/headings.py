"""The headings that several tables share. Labels know each by its column in `tidy` too."""

from hetreg.tables.names import Heading

TERM = Heading("term")
ESTIMATE = Heading("estimate")
STD_ERROR = Heading("std. error", ["std_error"])
DF = Heading("df")
DF_DENOM = Heading("denom. df", ["df_denom"])
P_VALUE = Heading("p", ["p_value"])


def statistic(name: str) -> Heading:
    """That of a test statistic, such as "t" or "F"."""
    return Heading(name, ["statistic"])
