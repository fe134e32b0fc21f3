# Time one call of gam or bam, and predict from it. mgcv.py runs this in a scratch directory.
suppressPackageStartupMessages(library(mgcv))

arguments <- commandArgs(trailingOnly = TRUE)
call <- str2lang(arguments[1])
call$data <- quote(train)
repeats <- as.integer(arguments[2])
patience <- as.numeric(arguments[3])
train <- read.csv("train.csv", stringsAsFactors = TRUE)
test <- read.csv("test.csv", stringsAsFactors = TRUE)

small <- data.frame(x = runif(200), z = runif(200), y = rnorm(200))
invisible(gam(y ~ te(x, z), data = small, method = "REML"))
invisible(bam(y ~ te(x, z), data = small, discrete = TRUE))

seconds <- c()
while (length(seconds) < repeats && sum(seconds) < patience) {
  seconds <- c(seconds, system.time(fit <- eval(call))[["elapsed"]])
}

status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM:"
kilobytes <- as.numeric(gsub("\\D", "", grep("^VmHWM", status, value = TRUE)))
write(c(median(seconds), kilobytes / 1024, predict(fit, test, type = "response")), "out.txt", ncolumns = 1)
