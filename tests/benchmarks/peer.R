# Times one R expression for measure.py. Prints seconds, peak bytes and the standard errors.
# A workload needs only some of these, and measure.py has checked for those.
wanted <- c("sandwich", "estimatr", "nlme", "MASS", "metafor", "fixest", "mmrm")
suppressMessages(for (p in intersect(wanted, .packages(TRUE))) library(p, character.only = TRUE))
args <- commandArgs(TRUE)
work <- parse(text = args[1])[[1]]
f <- as.formula(args[2])
columns <- strsplit(args[4], ",")[[1]]
rows <- as.integer(args[5])
if ("fixest" %in% .packages()) {
  setFixest_nthreads(0) # all the cores
  setFixest_notes(FALSE)
}
se <- function(v) sqrt(diag(v))
lean <- glsControl(apVar = FALSE)
# The default optimiser stops with "false convergence" on 100,000 rows.
by_optim <- glsControl(apVar = FALSE, opt = "optim")

# The leanest pairs bootstrap of two-step FGLS that plain R allows.
fgls_pairs <- function(f, d, reps) {
  all_x <- model.matrix(f, d)
  dimnames(all_x) <- NULL
  draws <- replicate(reps, {
    drawn <- sample.int(nrow(d), replace = TRUE)
    x <- all_x[drawn, ]
    y <- d$y[drawn]
    logs <- log(.lm.fit(x, y)$residuals^2)
    root <- exp((.lm.fit(x, logs)$residuals - logs) / 2)
    .lm.fit(x * root, y * root)$coefficients
  })
  apply(draws, 1, sd)
}

# The standard errors and the df of the table of coefficients.
kenward_roger <- function(f, d) {
  d <- transform(d, visit = factor(visit), subject = factor(subject))
  m <- mmrm(update(f, ~ . + us(visit | subject)), d,
    method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"
  )
  coef(summary(m))[, 2:3]
}

load_data <- function(seed) {
  values <- readBin(file.path(args[3], seed), "double", rows * length(columns))
  d <- setNames(as.data.frame(matrix(values, rows)), columns)
  if ("level" %in% columns) d$level <- factor(d$level)
  d
}

d <- load_data(0)
before <- sum(gc(reset = TRUE)[, 2])
first <- system.time(answer <- eval(work), gcFirst = FALSE)[["elapsed"]] # also the warm-up
peak <- (sum(gc()[, 6]) - before) * 2^20
times <- sapply(seq_len(as.integer(args[6])), function(seed) {
  d <<- load_data(seed)
  start <- Sys.time()
  eval(work, globalenv())
  as.numeric(Sys.time() - start, units = "secs")
})
cat(format(c(if (length(times)) min(times) else first, peak, answer), digits = 15), "\n")
