# Times glmtrans with its defaults on the rows that run.py wrote: site, outcome, predictors.
# Site 0 is the target. Prints the seconds, the intercept and the slopes.
suppressMessages(library(glmtrans))
rows <- as.matrix(read.table(commandArgs(trailingOnly = TRUE)[1]))
sites <- lapply(split(seq_len(nrow(rows)), rows[, 1]), function(own) {
  list(x = rows[own, -(1:2)], y = rows[own, 2])
})
set.seed(0)
time <- system.time(
  fit <- glmtrans(sites[[1]], unname(sites[-1]), family = "binomial", detection.info = FALSE)
)
cat(sum(time[1:2]), fit$beta)
