# Fits year effects, and each site's level, trend and AR(1) deviation, to Poisson counts.
suppressWarnings(library(glmmTMB))
counts <- na.omit(read.csv(commandArgs(TRUE)[1])[c("site", "year", "count")])
counts <- transform(counts, site = factor(site), when = factor(year), t = year - mean(year))
forms <- list(
  count ~ when + (1 | site) + ar1(when + 0 | site),
  count ~ when + (1 | site) + (0 + t | site) + ar1(when + 0 | site)
)
seconds <- sapply(forms, function(form) system.time(glmmTMB(form, counts, family = poisson))[["elapsed"]])
cat(seconds, sep = "\n")
