# Fits ouss by REML to each row of a file whose first row is the times.
library(nlme)
rows <- as.matrix(read.table(commandArgs(TRUE)[1]))
fit_one <- function(y) tryCatch({
  series <- data.frame(t = rows[1, ], y = y)
  fit <- gls(y ~ 1, series, correlation = corExp(c(2, 0.5), form = ~t, nugget = TRUE),
             control = glsControl(apVar = FALSE, returnObject = TRUE))
  found <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  c(1 / found[1], fit$sigma^2 * (1 - found[2]), fit$sigma^2 * found[2])
}, error = function(e) rep(NA, 3))
invisible(fit_one(rows[2, ]))
seconds <- system.time(found <- apply(rows[-1, ], 1, fit_one))[["elapsed"]]
cat(seconds, "\n")
write.table(t(found), row.names = FALSE, col.names = FALSE)
