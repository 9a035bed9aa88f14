"""How hetreg and each peer go from a formula and a table to standard errors."""

import numpy as np  # noqa: F401  (statsmodels' formulas look for it here)
from measure import Contender

import hetreg as hr

LEAN = {"lean": True, "copy_data": False, "store_data": False}
COMPILED = ("fereg", "polars_reg")


def ours(**arguments):
    return lambda f, d: hr.fit(f, data=d, **arguments).bse


def statsmodels(cov_type, weights=False, cluster=False):
    def run(f, d):
        import statsmodels.formula.api as smf

        f = f.replace("log(", "np.log(")
        model = smf.wls(f, d, weights=d["w"]) if weights else smf.ols(f, d)
        return model.fit(cov_type=cov_type, cov_kwds={"groups": d["firm"]} if cluster else None).bse

    return run


def statsmodels_huber(f, d):
    import statsmodels.formula.api as smf

    return smf.rlm(f, d).fit(conv="coefs", tol=1e-8).bse


def pyfixest(vcov, **arguments):
    def run(f, d):
        import pyfixest as pf

        # By default pyfixest multiplies HC3 by n/(n - k), which R does not.
        ssc = pf.ssc(k_adj=vcov != "HC3", G_adj=vcov != "HC3")
        return pf.feols(f, d, vcov, ssc=ssc, **LEAN, **arguments).se()

    return run


def estimatr(arguments):
    return {"estimatr": f"lm_robust(f, d, {arguments}, ci = FALSE)$std.error"}


def cr2_with_df(f, d):
    return hr.fit(f, data=d, vcov=hr.Cluster("firm", kind="CR2")).tidy()["std_error"]


def is_weakly_linked(design):
    return "ring" in design or "move" in design


def pyfixest_cr1(design):
    def run(f, d):
        import pyfixest as pf

        # Its default, alternating projections, takes minutes where firms are weakly linked.
        hard = {"demeaner": pf.LsmrDemeaner()} if is_weakly_linked(design) else {}
        return pf.feols(f, d, {"CRV1": "worker"}, **LEAN, **hard).se()

    return run


def fereg(vcov, weights=None, ssc=None, **about):
    def run(f, d):
        import fereg

        # Like pyfixest, it multiplies HC3 by n/(n - k) unless it is told not to.
        factors = fereg.ssc(k_adj=vcov != "HC3", G_adj=vcov != "HC3", **ssc or {})
        return fereg.feols(f, d, vcov, about or None, weights, factors, **LEAN).se()

    return run


def as_polars(d):
    import polars as pl

    return pl.DataFrame({name: column.to_numpy(copy=True) for name, column in d.items()})


def polars_reg(**arguments):
    def run(f, d):
        import polars_reg

        return polars_reg.ols(f, d, **arguments).se

    return Contender(run, as_polars)
