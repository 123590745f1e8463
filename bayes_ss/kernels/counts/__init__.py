"""One population whose likelihood is not Gaussian: counts, or nonlinear growth."""
