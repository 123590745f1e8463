# Compiles and fits Ricker growth with Poisson counts. The arguments are a file of counts and a
# folder to work in. Prints the seconds to the first estimates and for one more start, and the maximum.
started <- Sys.time()
suppressMessages(library(TMB))
y <- scan(commandArgs(TRUE)[1], quiet = TRUE)
setwd(commandArgs(TRUE)[2])
writeLines("
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {
  DATA_VECTOR(y);
  PARAMETER(a); PARAMETER(b); PARAMETER(log_sigma); PARAMETER(x0);
  PARAMETER_VECTOR(x);
  Type sigma = exp(log_sigma);
  Type total = dnorm(x(0), x0, sigma, true);
  for (int t = 1; t < y.size(); t++)
    total += dnorm(x(t), x(t - 1) + a - b * exp(x(t - 1)), sigma, true);
  for (int t = 0; t < y.size(); t++) total += dpois(y(t), exp(x(t)), true);
  return -total;
}", "ricker.cpp")
invisible(compile("ricker.cpp"))
dyn.load(dynlib("ricker"))
start <- list(a = 0.3, b = 0.01, log_sigma = 0, x0 = log(y[1] + 0.5), x = log(y + 0.5))
model <- MakeADFun(list(y = y), start, random = "x", DLL = "ricker", silent = TRUE)
climb <- function() suppressWarnings(nlminb(model$par, model$fn, model$gr))
fit <- climb()
invisible(sdreport(model))
cold <- as.numeric(Sys.time() - started, units = "secs")
warm <- median(replicate(9, system.time(climb())[["elapsed"]]))
cat("\n", cold, warm, format(-fit$objective, digits = 10), "\n")
