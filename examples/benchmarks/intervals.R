# Time predictions with standard errors from one gam. intervals.py runs this in a scratch directory.
suppressPackageStartupMessages(library(mgcv))

arguments <- commandArgs(trailingOnly = TRUE)
tables <- lapply(c("train.csv", "new.csv"), read.csv, stringsAsFactors = TRUE)
fit <- gam(as.formula(arguments[1]), data = tables[[1]], method = "REML")
one_run <- function() system.time(predict(fit, tables[[2]], se.fit = TRUE))[["elapsed"]]
cat(median(replicate(as.integer(arguments[2]), one_run())))
