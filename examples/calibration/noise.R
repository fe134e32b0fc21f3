# Fit every set of in.csv, and write 95% bands to out.csv. noise.py runs this in a scratch directory.
suppressPackageStartupMessages(library(mgcv))

# The default k = 10 could not follow the peak.
models <- list(
  gamm = function(d) gamm(y ~ s(x, k = 20), data = d, correlation = corAR1(), method = "REML")$gam,
  scat = function(d) gam(y ~ s(x, k = 20), data = d, family = scat(), method = "REML")
)
model <- models[[commandArgs(trailingOnly = TRUE)[1]]]

band <- function(d) {
  failed <- function(error) list(fit = NA, se.fit = NA)
  p <- tryCatch(predict(suppressWarnings(model(d)), se.fit = TRUE), error = failed)
  half <- qnorm(0.975) * p$se.fit
  data.frame(set = d$set, mean = p$fit, mean_ci_lower = p$fit - half, mean_ci_upper = p$fit + half)
}

sets <- read.csv("in.csv")
write.csv(do.call(rbind, lapply(split(sets, sets$set), band)), "out.csv", row.names = FALSE)
