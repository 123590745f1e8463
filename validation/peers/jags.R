# One chain of the latent gss with bayes-ss's default priors.
# Arguments: a file of log counts, clones, iterations, seed.
suppressMessages(library(rjags))
arguments <- commandArgs(TRUE)
y <- scan(arguments[1], quiet = TRUE)
code <- "model {
  mu ~ dnorm(centre, 1 / (25 * spread2))
  c ~ dunif(-1, 1)
  sigma2 ~ dexp(1 / change)
  tau2 ~ dexp(1 / change)
  a <- mu * (1 - c)
  for (k in 1:clones) {
    X[k, 1] ~ dnorm(mu, (1 - c * c) / sigma2)
    for (i in 2:n) { X[k, i] ~ dnorm(a + c * X[k, i - 1], 1 / sigma2) }
    for (i in 1:n) { y[k, i] ~ dnorm(X[k, i], 1 / tau2) }
  }
}"
clones <- as.integer(arguments[2])
data <- list(y = matrix(y, clones, length(y), byrow = TRUE), n = length(y), clones = clones,
             centre = mean(y), spread2 = mean((y - mean(y))^2), change = mean(diff(y)^2))
start <- list(mu = mean(y), c = 0.7, sigma2 = 0.1, tau2 = 0.2,
              .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(arguments[4]))
model <- jags.model(textConnection(code), data, start, n.adapt = 0, quiet = TRUE)
names <- c("a", "c", "sigma2", "tau2")
seconds <- system.time({
  adapt(model, 1000, progress.bar = "none", end.adaptation = TRUE)
  draws <- coda.samples(model, names, as.integer(arguments[3]), progress.bar = "none")[[1]]
})[["elapsed"]]
cat(seconds, "\n")
write.table(as.matrix(draws)[, names], row.names = FALSE, col.names = FALSE)
