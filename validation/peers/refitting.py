"""Peers for the REML fit of ouss. Each returns seconds, and rows of theta, variance and tau2."""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize


def run_r(script, *arguments):
    """Run one of the R scripts here. ImportError means that R or a package is absent."""
    command = ["Rscript", Path(__file__).with_name(script), *map(str, arguments)]
    try:
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    except FileNotFoundError:
        raise ImportError("R is not installed") from None


def r_output(process):
    """Return the seconds on the first line of an R script's output, and the table below."""
    out, err = process.communicate()
    if process.returncode:
        raise (ImportError if "no package" in err else RuntimeError)(err.strip())
    seconds, *lines = out.replace("NA", "nan").splitlines()
    return float(seconds), np.loadtxt(lines, ndmin=2)


def _timed(fit_one, ys):
    fit_one(ys[0])
    started = time.perf_counter()
    found = [fit_one(y) for y in ys]
    return time.perf_counter() - started, np.array(found)


def _start(y):
    return np.log([0.5, y.var() / 2, y.var() / 2])


def papers(t, ys):
    """Dense matrices of first differences, and Nelder-Mead, after Dennis and Ponciano (2014)."""
    lag, difference = np.abs(t[:, None] - t), np.diff(np.eye(t.size), axis=0)

    def cost(logs, steps):
        theta, variance, tau2 = np.exp(np.clip(logs, -30, 30))
        covariance = variance * np.exp(-theta * lag) + tau2 * np.eye(t.size)
        factor = cho_factor(difference @ covariance @ difference.T)
        return np.log(np.diag(factor[0])).sum() + steps @ cho_solve(factor, steps) / 2

    return _timed(lambda y: np.exp(minimize(cost, _start(y), (np.diff(y),), "Nelder-Mead").x), ys)


def celerite(t, ys):
    from celerite2 import GaussianProcess, terms

    process, ones = GaussianProcess(terms.RealTerm(a=1, c=1)), np.ones(t.size)

    def cost(logs, y):
        theta, variance, tau2 = np.exp(logs)
        process.kernel = terms.RealTerm(a=variance, c=theta)
        process.compute(t, diag=tau2, check_sorted=False)
        weights = process.apply_inverse(ones)
        return np.log(weights.sum()) / 2 - process.log_likelihood(y - weights @ y / weights.sum())

    bounds = [(-15, 5), (-15, 10), (-20, 5)]
    return _timed(
        lambda y: np.exp(minimize(cost, _start(y), (y,), "L-BFGS-B", bounds=bounds).x), ys
    )


def statsmodels(t, ys):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    class PositiveMemory(UnobservedComponents):
        """An AR(1) about a diffuse constant, with noise, kept to c > 0 as ouss is."""

        def transform_params(self, free):
            return np.array([free[0] ** 2, free[1] ** 2, free[2] ** 2 / (1 + free[2] ** 2)])

        def untransform_params(self, params):
            return np.sqrt([params[0], params[1], params[2] / (1 - params[2])])

    def fit_one(y):
        yearly = np.full(round(t[-1]) + 1, np.nan)
        yearly[np.round(t).astype(int)] = y
        model = PositiveMemory(yearly, "dconstant", autoregressive=1, use_exact_diffuse=True)
        start = [y.var() / 2, y.var() / 3, 0.6]
        tau2, sigma2, c = model.fit(start, disp=False, return_params=True)
        return -np.log(c), sigma2 / (1 - c * c), tau2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its failures to converge are counted, not printed
        return _timed(fit_one, ys)


def _fitted_in_r(script, t, ys):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder) / "series", np.vstack([t, ys]))
        return r_output(run_r(script, Path(folder) / "series"))


def nlme(t, ys):
    return _fitted_in_r("nlme.R", t, ys)


def glmmtmb(t, ys):
    """Fit Poisson counts by ML instead. Its rows hold mu, theta and the stationary variance."""
    return _fitted_in_r("glmmtmb.R", t, ys)


def glmmtmb_index(path):
    """Return the seconds for a scheme's table, without and with the sites' own trends."""
    plain, alike = r_output(run_r("glmmtmb_index.R", path))
    return plain, alike.item()


PEERS = {"celerite2": celerite, "nlme": nlme, "statsmodels": statsmodels, "papers": papers}
