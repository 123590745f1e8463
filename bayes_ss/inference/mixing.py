"""Rank-normalised split R-hat and bulk effective size (Vehtari et al. 2021).

They equal ArviZ's, which takes longer to import than a fit takes, and goes one variable at a time.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from bayes_ss.kernels.jit import Floats


def rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """Return both for each variable of (variable, chain, draw). One chain has no R-hat."""
    half = draws.shape[2] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    with np.errstate(all="ignore"):  # a stuck chain has no variance
        bulk = _normal_scores(split)
        tails = _normal_scores(abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        rhat, ess = np.maximum(_rhat(bulk), _rhat(tails)), _effective_size(bulk)
    is_broken = np.isnan(split).any(axis=(1, 2))
    rhat[is_broken | (draws.shape[1] < 2)], ess[is_broken] = np.nan, np.nan
    return rhat, ess


def _normal_scores(draws: Floats) -> Floats:
    """Replace each draw by the normal quantile of its rank, with ties sharing their mean rank."""
    flat = draws.reshape(len(draws), -1)
    scores, quantiles = np.empty(flat.shape), _quantiles(flat.shape[1])
    for row, out in zip(flat, scores, strict=True):
        order = np.argsort(row)
        ordered = row[order]
        bounds = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        out[order] = np.repeat(quantiles[bounds[:-1] + bounds[1:] - 1], np.diff(bounds))
    return scores.reshape(draws.shape)


@lru_cache(maxsize=4)
def _quantiles(size: int) -> Floats:
    return ndtri((np.arange(1, size + 0.5, 0.5) - 3 / 8) / (size + 1 / 4))


def _rhat(scores: Floats) -> Floats:
    length, within = scores.shape[2], scores.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(scores.mean(axis=2).var(axis=1, ddof=1) / within + (length - 1) / length)


def _effective_size(scores: Floats) -> Floats:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    (count, chains, length), means = scores.shape, scores.mean(axis=2, keepdims=True)
    spectrum = np.fft.rfft(scores - means, 2 * length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power)[:, :length] / length
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    correlation[:, 0], last = 1, max((length - 3) // 2, 0)
    even = correlation[:, : 2 * last + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    end = np.argmax(~(pairs > 0) | (np.arange(last + 1) == last), axis=1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(last + 1) < end[:, None])
    beyond, pair = even[np.arange(count), end], pairs[np.arange(count), end]
    time = 2 * kept.sum(axis=1) - 1 + np.where((beyond > 0) | (pair >= 0), beyond, 0)
    size = chains * length
    is_constant = np.ptp(scores, axis=(1, 2)) == 0
    return np.where(is_constant, size, size / np.maximum(time, 1 / math.log10(size)))
