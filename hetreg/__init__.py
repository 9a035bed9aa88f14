"""Linear regression when the errors are not equal or not independent.

`fit` estimates by OLS, WLS, FGLS, GLS or IRLS, and any covariance works on any fit.
"""

from hetreg.calibration.calibration import calibrate
from hetreg.cautions import Caution
from hetreg.covariance.bootstrap.schemes import PairsBootstrap, WildBootstrap
from hetreg.covariance.cluster import Cluster
from hetreg.covariance.conley import Conley
from hetreg.covariance.driscoll_kraay import DriscollKraay
from hetreg.covariance.ewc import EWC
from hetreg.covariance.hac import HAC
from hetreg.covariance.hc import HC
from hetreg.covariance.small_sample import SmallSample
from hetreg.design.weighting import Frequency, Sampling
from hetreg.diagnostics.autocorrelation import breusch_godfrey, durbin_watson
from hetreg.diagnostics.coverage import coverage_study
from hetreg.diagnostics.heterogeneity import heterogeneity_test
from hetreg.diagnostics.heteroskedasticity import breusch_pagan, goldfeld_quandt, white_test
from hetreg.diagnostics.wooldridge import wooldridge_test
from hetreg.errors import HetregError, HetregWarning
from hetreg.example import example_data
from hetreg.fitting import fit
from hetreg.hypotheses.anova import anova
from hetreg.hypotheses.delta import delta_method
from hetreg.hypotheses.likelihood_ratio import lr_test
from hetreg.hypotheses.permutation import permutation_test
from hetreg.hypotheses.term_tests import term_tests
from hetreg.hypotheses.wild import wild_test
from hetreg.inference.outcome import HypothesisTest
from hetreg.linalg.whitening import Decorrelation
from hetreg.margins.margins import marginal_contrasts, marginal_means, marginal_slopes
from hetreg.report.compare import compare
from hetreg.report.plots.assumptions import plot_acf, plot_qq
from hetreg.report.plots.diagnostics import plot_diagnostics
from hetreg.report.plots.estimates import plot_coefficients, plot_draws
from hetreg.report.plots.event_study import plot_event_study
from hetreg.report.plots.fitted import plot_fit
from hetreg.report.plots.margins import plot_margins
from hetreg.report.plots.residuals import (
    plot_influence,
    plot_residual_kinds,
    plot_residuals,
    plot_variance,
    plot_variogram,
)
from hetreg.result import Fit
from hetreg.saved_fit import SavedFit, load
from hetreg.structures.correlation.ar1 import AR1
from hetreg.structures.correlation.arma import ARMA
from hetreg.structures.correlation.custom import CorrelationStructure
from hetreg.structures.correlation.exchangeable import Exchangeable
from hetreg.structures.correlation.spatial import Spatial
from hetreg.structures.correlation.toeplitz import Toeplitz
from hetreg.structures.correlation.unstructured import Unstructured
from hetreg.structures.loss import Bisquare, Huber
from hetreg.structures.variance.additive import AdditiveVariance
from hetreg.structures.variance.base import VarianceData
from hetreg.structures.variance.custom import VarianceModel
from hetreg.structures.variance.exponential import ExpVariance
from hetreg.structures.variance.group import GroupVariance
from hetreg.structures.variance.index import IndexVariance
from hetreg.structures.variance.linear import LinearVariance
from hetreg.structures.variance.power import PowerVariance
from hetreg.structures.variance.random_coefficients import RandomCoefficients
from hetreg.tables.table import Table

__version__ = "0.3.0"

__all__ = [
    "AR1",
    "ARMA",
    "EWC",
    "HAC",
    "HC",
    "AdditiveVariance",
    "Bisquare",
    "Caution",
    "Cluster",
    "Conley",
    "CorrelationStructure",
    "Decorrelation",
    "DriscollKraay",
    "Exchangeable",
    "ExpVariance",
    "Fit",
    "Frequency",
    "GroupVariance",
    "HetregError",
    "HetregWarning",
    "Huber",
    "HypothesisTest",
    "IndexVariance",
    "LinearVariance",
    "PairsBootstrap",
    "PowerVariance",
    "RandomCoefficients",
    "Sampling",
    "SavedFit",
    "SmallSample",
    "Spatial",
    "Table",
    "Toeplitz",
    "Unstructured",
    "VarianceData",
    "VarianceModel",
    "WildBootstrap",
    "anova",
    "breusch_godfrey",
    "breusch_pagan",
    "calibrate",
    "compare",
    "coverage_study",
    "delta_method",
    "durbin_watson",
    "example_data",
    "fit",
    "goldfeld_quandt",
    "heterogeneity_test",
    "load",
    "lr_test",
    "marginal_contrasts",
    "marginal_means",
    "marginal_slopes",
    "permutation_test",
    "plot_acf",
    "plot_coefficients",
    "plot_diagnostics",
    "plot_draws",
    "plot_event_study",
    "plot_fit",
    "plot_influence",
    "plot_margins",
    "plot_qq",
    "plot_residual_kinds",
    "plot_residuals",
    "plot_variance",
    "plot_variogram",
    "term_tests",
    "white_test",
    "wild_test",
    "wooldridge_test",
]
