"""The variance of the trend by one dense Cholesky for each design."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular


def visits_of(plan, years, placed):
    """Return the site and the year of each visit."""
    permanent, schedule = plan.permanent_sites, plan.schedule(years)
    site = np.r_[np.arange(permanent).repeat(schedule.size), permanent : plan.sites]
    return site, np.r_[np.tile(schedule, permanent), placed.year[permanent : plan.sites]]


def gls_covariance(design, covariance):
    root = cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
    white = solve_triangular(root, design, lower=True, check_finite=False)
    return np.linalg.inv(white.T @ white)


def stationary_variance(plan, years, placed, gamma, rho, sigma2, tau2):
    site, year = visits_of(plan, years, placed)
    steps = np.arange(years)
    in_time = sigma2 * (1 - gamma) ** abs(steps[:, None] - steps) / (gamma * (2 - gamma))
    in_space = rho ** placed.distances[: plan.sites, : plan.sites]
    covariance = in_space[site][:, site]
    covariance *= in_time[year][:, year]
    covariance[np.diag_indices(site.size)] += tau2
    return gls_covariance(np.c_[year, np.ones(site.size)], covariance.T)[0, 0]
