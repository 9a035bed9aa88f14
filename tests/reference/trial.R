# Regenerates trial.csv and trial_values.csv. From the project's root:
#   Rscript tests/reference/trial.R
# Needs mmrm and emmeans.
suppressMessages(library(mmrm))
set.seed(28)

subjects <- 48
d <- expand.grid(visit = paste0("V", 1:4), subject = sprintf("S%02d", seq_len(subjects)))
id <- as.integer(d$subject)
week <- as.integer(d$visit)
d$arm <- c("control", "drug")[id %% 2 + 1]
d$baseline <- rnorm(subjects, 20, 3)[id]
errors <- rnorm(subjects, sd = 2)[id] + rnorm(subjects, sd = 0.6)[id] * week + rnorm(nrow(d), sd = 2)
d$y <- 0.6 * d$baseline - 0.5 * week * (d$arm == "drug") + errors

# Some drop out, and some miss a visit and come back.
last <- sample(2:4, subjects, replace = TRUE, prob = c(0.1, 0.1, 0.8))
d <- d[week <= last[id] & runif(nrow(d)) > 0.06, ]
write.csv(format(d, digits = 5, trim = TRUE), "tests/reference/trial.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("tests/reference/trial.csv", stringsAsFactors = TRUE)

lines <- character()
keep <- function(name, ...) {
  lines <<- c(lines, paste(c(name, sprintf("%.10g", c(...))), collapse = ","))
}
structures <- c(
  us = "us(visit | subject)", us_by_arm = "us(visit | arm / subject)",
  toep = "toep(visit | subject)", toeph = "toeph(visit | subject)",
  cs = "cs(visit | subject)", ar1h = "ar1h(visit | subject)"
)

for (name in names(structures)) {
  m <- mmrm(as.formula(paste("y ~ baseline + arm * visit +", structures[[name]])), d,
    method = "Kenward-Roger", vcov = "Kenward-Roger-Linear",
    optimizer = "BFGS", optimizer_control = list(reltol = 1e-15, maxit = 5000)
  )
  keep(paste(name, "fit"), logLik(m), coef(m))
  keep(paste(name, "coefficients"), coef(summary(m))[, 2:3])

  joint <- df_md(m, diag(length(coef(m)))[grep(":", names(coef(m))), ])
  keep(paste(name, "joint"), joint$f_stat, joint$denom_df)

  by_visit <- summary(pairs(emmeans::emmeans(m, ~ arm | visit), reverse = TRUE))
  keep(paste(name, "differences"), by_visit$estimate, by_visit$SE, by_visit$df)
}
writeLines(lines, "tests/reference/trial_values.csv")
