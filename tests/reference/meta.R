# Regenerates studies.csv and meta_values.csv. From the project's root:
#   Rscript tests/reference/meta.R
# Needs metafor.
suppressMessages(library(metafor))
set.seed(11)

n <- 24
d <- data.frame(dose = runif(n, 0, 10), site = rep(c("a", "b", "c", "d"), 6), v = exp(rnorm(n, -2.5)))
d$effect <- 0.3 + 0.05 * d$dose + rnorm(n, sd = sqrt(d$v + 0.15))
write.csv(format(d, digits = 5, trim = TRUE), "tests/reference/studies.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("tests/reference/studies.csv")

lines <- character()
keep <- function(name, ...) {
  lines <<- c(lines, paste(c(name, sprintf("%.12g", c(...))), collapse = ","))
}
exact <- list(threshold = 1e-13, tol = 1e-13, maxiter = 1000)
methods <- c(reml = "REML", ml = "ML", twostep = "DL", iterated = "PM")

for (terms in c("1", "dose", "dose + site")) {
  f <- as.formula(paste("effect ~", terms))
  for (method in names(methods)) {
    m <- rma(f, v, data = d, method = methods[[method]], control = exact)
    keep(paste(terms, method), m$b, m$se, m$pval, m$tau2)
    if (method %in% c("reml", "ml")) keep(paste(terms, method, "error"), m$se.tau2)
  }

  m <- rma(f, v, data = d, control = exact)
  keep(paste(terms, "interval"), confint(m, level = 90, control = exact)$random[1, 2:3])
  m <- rma(f, v, data = d, method = "EE")
  keep(paste(terms, "Q"), m$QE, m$QEp, m$I2)
}

# hetreg's restricted likelihood, like nlme's, has no term in log|X'X|.
for (method in c("reml", "ml")) {
  m <- rma(effect ~ dose, v, data = d, method = methods[[method]], control = c(exact, REMLf = FALSE))
  keep(paste(method, "likelihood"), logLik(m), AIC(m), BIC(m))
}

for (test in c("z", "knha")) {
  m <- rma(effect ~ dose, v, data = d, test = test, control = exact)
  keep(paste(test, "table"), m$se, m$pval, m$ci.lb)
  p <- predict(m, newmods = c(2, 9))
  keep(paste(test, "prediction"), p$ci.lb, p$ci.ub, p$pi.lb, p$pi.ub)
  m <- rma(effect ~ dose + site, v, data = d, test = test, control = exact)
  keep(paste(test, "joint"), m$QM, m$QMp)
}
writeLines(lines, "tests/reference/meta_values.csv")
