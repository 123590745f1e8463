"""Models with terms, and of several series, written for statsmodels."""

import warnings

import numpy as np
import pandas as pd


def with_covariates(data):
    """Fit the same model by ML, from one start, with its usual standard errors."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    y, known = data.log_abundance, data.se_log**2
    rain, wind = ((x - x.mean()).to_numpy() for _, x in data.columns[["rain", "wind"]].items())

    class Peer(MLEModel):
        start_params = np.array([y[0], np.diff(y).mean(), 0, 0, 0.1, 0.1])

        def update(self, params, **options):
            x0, mu, growth, detection, sigma, tau = super().update(params, **options)
            self.ssm.initialize_known(np.array([x0]), np.zeros((1, 1), type(x0)))
            self["state_intercept"] = (mu + growth * rain / 100)[None]
            self["obs_intercept"] = detection * wind[None]
            self["state_cov", 0, 0], self["obs_cov"] = sigma**2, (tau**2 + known)[None, None]

    model = Peer(y, k_states=1)
    model["design", 0, 0] = model["transition", 0, 0] = model["selection", 0, 0] = 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(disp=False)


def several_series(data, layout):
    """Fit random walks by ML, from one start, as a user of statsmodels would write them."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    y, size = np.full((data.steps[-1] + 1, len(data.series)), np.nan), layout.size
    y[data.steps, data.series_index] = data.log_abundance
    centres, first = np.nanmean(y, axis=0), np.unique(layout.population_of, return_index=True)[1]
    drift, noise, error = (
        pd.factorize(np.array(x))[0] for x in (layout.drifts, layout.noises, layout.errors)
    )
    others, lower = np.delete(np.arange(y.shape[1]), first), np.tril_indices(size, -1)
    starts = [centres[first], (centres - centres[first][layout.population_of])[others]]
    starts += [np.full(x.max() + 1, value) for x, value in ((drift, 0), (noise, 0.1), (error, 0.1))]
    starts.append(np.full(len(layout.partials) + layout.is_correlated, 0.01))
    ends = np.cumsum(list(map(len, starts)))[:-1]

    class Peer(MLEModel):
        start_params = np.concatenate(starts)

        def update(self, params, **options):
            x0, scale, mu, sd, tau, shared = np.split(super().update(params, **options), ends)
            root, offsets = np.diag(sd[noise]), np.zeros(y.shape[1], x0.dtype)
            root[lower], offsets[others] = shared if layout.partials else 0, scale
            covariance = root @ root.T
            if layout.is_correlated:
                covariance = covariance + sd**2 * np.tanh(shared) * (1 - np.eye(size))
            self.ssm.initialize_known(x0, covariance)
            self["state_intercept"], self["obs_intercept"] = mu[drift], offsets
            self["state_cov"], self["obs_cov"] = covariance, np.diag(tau[error] ** 2)

    model = Peer(y, k_states=size)
    model["design"] = np.eye(size)[layout.population_of]
    model["transition"] = model["selection"] = np.eye(size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(disp=False)
