# Cross-validate a call of gam on the rows that come on standard input, by their column `fold`.
# Print the seconds of one fit to all rows, and then each row's out-of-fold mean.
suppressPackageStartupMessages(library(mgcv))

call <- str2lang(commandArgs(trailingOnly = TRUE)[1])
call$data <- quote(train)
rows <- read.csv("stdin", stringsAsFactors = TRUE)

means <- numeric(nrow(rows))
for (fold in unique(rows$fold)) {
  held <- rows$fold == fold
  train <- rows[!held, ]
  means[held] <- predict(eval(call), rows[held, ], type = "response")
}

train <- rows
cat(format(c(system.time(eval(call))[["elapsed"]], means), digits = 15), sep = "\n")
