import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_ss as ss
from tests.round_trip import assert_survives

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def saved(redstart, tmp_path):
    ss.save(ss.fit(redstart, "gss", "ml"), tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize(
    ("data", "model", "method"),
    [
        ("redstart", ss.GSS(), "ml"),
        ("redstart", ss.EGPN(), "differences"),
        ("elk_grand_teton", ss.OUSS(fixed={"x0": 7.3}), "reml"),
        ("replicated_example", ss.GSS(), "reml2010"),
        ("replicated_example", ss.OUSS(shared_error=True), "reml"),
        ("redstart", ss.Ricker(observation="poisson"), "ml"),
        ("spatial_small", ss.Spatial(fixed={"sigma2_trend": 0, "rho": 0.5}), "reml"),
    ],
)
@pytest.mark.slow
@pytest.mark.everywhere
def test_a_maximum_survives(data, model, method, tmp_path):
    fit = ss.fit(f"example:{data}", model, method)
    loaded = assert_survives(fit, tmp_path)
    assert ss.states(loaded).equals(ss.states(fit))
    assert str(loaded) == str(fit)


def test_labels_effort_gaps_and_other_columns_survive(tmp_path):
    frame = pd.DataFrame({"date": pd.date_range("2001-03-04", periods=9, freq="200D")})
    frame = frame.assign(count=[5, 9, None, 4, 8, 7, 3, 9, 6], effort=[1, 2, 1] * 3)
    frame = frame.assign(rain=np.linspace(0, 1, 9), observer=["Å", None, "=b"] * 3)
    assert_survives(ss.fit(ss.read(frame[::-1], name="<b>é</b>"), "egss"), tmp_path)


@pytest.mark.xdist_group("sampling")
@pytest.mark.parametrize("method", ["bayes", "clone"])
def test_a_sampled_fit_survives_and_arviz_opens_it(replicated, method, tmp_path):
    from bayes_ss.graph.compat import az

    fit = ss.fit(replicated, "gss", method, seed=1)
    assert str(assert_survives(fit, tmp_path)) == str(fit)
    opened = az.from_netcdf(tmp_path / "fit.nc")
    assert opened["posterior"]["c"].equals(fit.idata["posterior"]["c"])


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
@pytest.mark.slow
@pytest.mark.everywhere
def test_files_of_every_format_and_pymc_open(path):
    """Never rewrite these files: they stand for what users have saved."""
    fit, expected = ss.load(path), json.loads((SAVED / "expected.json").read_text())[path.name]
    assert (fit.model.name, fit.method, len(fit.data)) == tuple(expected["fit"])
    assert fit.params == expected["params"]
    states = ss.states(fit, variances="averaged" if fit.method == "bayes" else "known")
    # The total of an index has since been corrected where sites were not counted.
    tolerance = 0.1 if fit.model.name == "index" else 1e-4
    assert list(states["estimate"][:3]) == pytest.approx(expected["states"], rel=tolerance)
    assert fit.model.name in str(fit)
    if fit.method == "bayes":
        assert float(fit.idata["posterior"]["tau2"].median()) == fit.params["tau2"]


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [("format", 3, "newer.*Upgrade"), ("format", "x", "not a fit"), ("fit", "{}", "checksum")],
)
def test_a_newer_or_altered_file_is_refused(saved, attribute, value, message):
    with h5py.File(saved, "a") as file:
        file.attrs[f"bayes_ss_{attribute}"] = value
    with pytest.raises(ss.DataError, match=message):
        ss.load(saved)


@pytest.mark.parametrize("kept", [0, 3, 100, 3000, -1])
def test_a_file_cut_short_is_refused(saved, command, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    status, _, err = command("forecast", saved)
    assert (status, "damaged" in err) == (2, True)


def test_a_failed_save_leaves_the_old_file(saved, redstart, monkeypatch):
    def disk_full(tree, path, engine):
        path.write_bytes(b"half")
        raise OSError(28, "")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", disk_full)
    with pytest.raises(ss.DataError, match="No space"):
        ss.save(ss.fit(redstart, "egss"), saved)
    assert ss.load(saved).model.name == "gss"
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("asked", ["fit", "forecast --steps 2", "risk --threshold 2 --horizon 3"])
def test_commands_take_a_saved_fit(command, tmp_path, asked):
    model = "example:redstart", "--model", "gss", "--method", "ml"
    command("fit", *model, "--save", tmp_path / "a.nc")
    common = *asked.split(), "--seed", 1, "--json"
    status, out, _ = command(*common, tmp_path / "a.nc")
    assert (status, out) == (0, command(*common, *model)[1])
