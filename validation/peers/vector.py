"""Models with terms, written for statsmodels."""

import warnings

import numpy as np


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
