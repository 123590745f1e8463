"""What it means for a fit to survive a save and a load."""

import numpy as np
import pandas as pd

import bayes_ss as ss


def assert_survives(fit, folder):
    """Return the loaded fit."""
    ss.save(fit, folder / "fit.nc")
    loaded = ss.load(folder / "fit.nc")
    for name in (
        "method",
        "params",
        "derived",
        "se",
        "loglik",
        "flags",
        "diagnostics",
        "seed",
        "n",
    ):
        np.testing.assert_equal(getattr(loaded, name), getattr(fit, name), name)
    for name in ("name", "unit", "labels", "notes", "warnings"):
        assert getattr(loaded.data, name) == getattr(fit.data, name), name
    assert repr(loaded.model) == repr(fit.model)
    tables = [(loaded.modes, fit.modes), (loaded.data.to_frame(), fit.data.to_frame())]
    if fit.cloning is not None:
        np.testing.assert_equal(loaded.cloning._draws, fit.cloning._draws)
        names = ["steps", "variances"] + ["cross_check"] * (fit.cloning.cross_check is not None)
        tables += [(getattr(loaded.cloning, name), getattr(fit.cloning, name)) for name in names]
    for pair in tables:
        pd.testing.assert_frame_equal(*pair, check_exact=True, check_index_type=False)
    if fit.idata is not None:
        from bayes_ss.graph.compat import groups_of

        ours, theirs = groups_of(loaded.idata), groups_of(fit.idata)
        assert set(ours) == set(theirs)
        assert [name for name in ours if not ours[name].equals(theirs[name])] == []
    return loaded
