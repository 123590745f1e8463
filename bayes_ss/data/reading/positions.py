"""Sites whose recorded position wanders a little."""

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats
from bayes_ss.data.files.table import brief
from bayes_ss.data.sites import distances_between

# Of the usual distance to the nearest site. A longer move may be to another place.
_LONGEST_SHIFT = 0.25


def settled(site: np.ndarray, x: Floats, y: Floats, lonlat: bool) -> tuple[Floats, list[str]]:
    """Put each site that shifts slightly at its mean position, and note which did."""
    positions = np.c_[x, y]
    rows = pd.DataFrame(positions)[np.isfinite(positions).all(axis=1) & (site != "")]
    by_site = rows.groupby(site[rows.index])
    centres, moving = by_site.mean(), by_site.nunique().max(axis=1) > 1
    if not moving.any() or len(centres) < 2:
        return positions, []
    apart = distances_between(centres.to_numpy(), lonlat)
    longest = _LONGEST_SHIFT * np.median(np.where(apart > 0, apart, apart.max()).min(axis=1))
    shifts = {}
    for name in centres.index[moving]:
        own, centre = by_site.get_group(name), centres.loc[name].to_numpy()
        shift = distances_between(np.vstack([centre, own.drop_duplicates()]), lonlat)[0].max()
        if shift <= longest:
            positions[own.index], shifts[name] = centre, shift
    if not shifts:
        return positions, []
    return positions, [
        f"A site whose position varies is put at its mean: {brief(shifts)} (by up to "
        f"{max(shifts.values()):.3g}{' km' * lonlat})."
    ]
