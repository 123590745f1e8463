# Fits ouss with Poisson counts by ML to each row of a file whose first row is the times.
suppressWarnings(library(glmmTMB))
rows <- as.matrix(read.table(commandArgs(TRUE)[1]))
fit_one <- function(y) tryCatch({
  series <- data.frame(t = numFactor(rows[1, ]), group = factor(1), y = y)
  fit <- suppressWarnings(glmmTMB(y ~ 1 + ou(t + 0 | group), series, family = poisson))
  found <- fit$fit$par
  c(found[1], exp(found[3]), exp(2 * found[2]))
}, error = function(e) rep(NA, 3))
invisible(fit_one(rows[2, ]))
seconds <- system.time(found <- apply(rows[-1, ], 1, fit_one))[["elapsed"]]
cat(seconds, "\n")
write.table(t(found), row.names = FALSE, col.names = FALSE)
