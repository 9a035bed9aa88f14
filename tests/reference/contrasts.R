# Regenerates contrast_values.csv from panel.csv. From the project's root:
#   Rscript tests/reference/contrasts.R
# Needs emmeans and mvtnorm.
suppressMessages({
  library(emmeans)
  library(mvtnorm)
})
set.seed(3)

d <- read.csv("tests/reference/panel.csv")
d$site <- factor(d$firm %% 4)
means <- emmeans(lm(log(w) ~ site * h + x, d), ~site)

lines <- character()
keep <- function(name, ...) {
  lines <<- c(lines, paste(c(name, sprintf("%.12g", c(...))), collapse = ","))
}

# emmeans integrates the multivariate t to three digits, so mvtnorm is asked directly for more.
# Its error is absolute, so no contrast here has a tiny p-value.
max_t_tail <- function(t, correlation, df) {
  limits <- rep(abs(t), nrow(correlation))
  1 - pmvt(-limits, limits, df = df, corr = correlation, maxpts = 5e6, abseps = 2e-6)[1]
}

own <- list(linear = c(-3, -1, 1, 3), ends = c(1, -1, -1, 1), uneven = c(1, 0, -1, -0.25))
families <- list(control = "trt.vs.ctrl", previous = "consec", all = "revpairwise", own = own)
for (name in names(families)) {
  contrasts <- contrast(means, families[[name]], adjust = "none")
  s <- summary(contrasts)
  correlation <- cov2cor(vcov(contrasts))
  tail <- function(t) max_t_tail(t, correlation, s$df[1])

  keep(paste(name, "estimate"), s$estimate)
  keep(paste(name, "std_error"), s$SE)
  keep(paste(name, "p_value"), sapply(s$t.ratio, tail))
  keep(paste(name, "critical"), uniroot(function(t) tail(t) - 0.05, c(2, 3), tol = 1e-5)$root)
}

s <- summary(means, type = "response")
keep("geometric", s$response, s$SE, s$lower.CL, s$upper.CL)
s <- summary(contrast(means, "consec", adjust = "none"), type = "response", infer = TRUE)
keep("ratios", s$ratio, s$SE, s$lower.CL, s$upper.CL, s$p.value)

writeLines(lines, "tests/reference/contrast_values.csv")
