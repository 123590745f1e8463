"""A fit in one NetCDF file."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss._files import check_writable, replacing
from bayes_ss._version import __version__
from bayes_ss.engines.stored_models import decode_model, encode_model
from bayes_ss.inference.result import Cloning, Fit, draws_by_clones, priors_of
from bayes_ss.output.saving import encoding
from bayes_ss.spec.registry import ModelSource

FORMAT = 2
_PLAIN = ("method", "params", "derived", "se", "loglik", "flags", "diagnostics", "seed")
_CLONES = "bayes_ss_clones_"
_SIGNATURE = b"\x89HDF"


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit with its data, model, estimates, draws and seed. ArviZ can open the draws.

    The file appears whole or not at all.

    Parameters
    ----------
    fit : Fit
    path : path
        A name such as ``"fit.nc"``.

    Examples
    --------
    >>> ss.save(ss.fit("example:redstart", "gss", "ml"), "fit.nc")
    """
    import xarray as xr

    if not isinstance(fit, Fit):
        raise DataError(f"Only a fit can be saved, not a {type(fit).__name__}.")
    check_writable(Path(path))
    groups = {}
    if fit.idata is not None:
        from bayes_ss.graph.compat import groups_of

        groups = {name: _with_plain_attributes(each) for name, each in groups_of(fit.idata).items()}
    for clones, draws in draws_by_clones(fit).items():
        groups[f"{_CLONES}{clones}"] = xr.Dataset({n: ("sample", x) for n, x in draws.items()})
    described = _described(fit)
    # What the first format can hold stays in it, so that older versions still open it.
    is_plain = "terms" not in described["model"] and not {"se_log", "series"} & {*described["data"]}
    text = json.dumps(described, default=lambda number: number.item())
    attributes = {
        "bayes_ss_format": 1 if is_plain else FORMAT,
        "bayes_ss_version": __version__,
        "bayes_ss_fit": text,
        "bayes_ss_digest": _digest(text, groups),
    }
    with replacing(path) as draft:
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
        tree.to_netcdf(draft, engine="h5netcdf")


def load(path: str | os.PathLike[str], model: ModelSource | None = None) -> Fit:
    """Read a saved fit. Nothing in the file is ever run as code.

    Parameters
    ----------
    path : path
        A file that `save` wrote.
    model : path, callable or Model, optional
        Your own model, if the fit is of one and is to be refitted, as `diagnose` does, or
        run forward. A model other than the one that was fitted is refused.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is damaged, is no saved fit, or has a newer format than this version reads.

    Examples
    --------
    >>> ss.save(ss.fit("example:redstart", "gss", "ml"), "fit.nc")
    >>> round(ss.load("fit.nc").params["c"], 4)
    0.7934
    """
    attributes, groups = _opened(path)
    version, text = attributes.get("bayes_ss_format"), attributes.get("bayes_ss_fit")
    if not isinstance(version, int | np.integer):
        raise DataError(f"{path} is a NetCDF file, but not a fit saved by bayes-ss.")
    if version > FORMAT:
        raise DataError(
            f"{path} has the format {version}, which is newer than this version of bayes-ss reads "
            f"({FORMAT}). Upgrade bayes-ss."
        )
    if not isinstance(text, str) or _digest(text, groups) != attributes.get("bayes_ss_digest"):
        raise DataError(f"{path} is damaged: its contents do not match their checksum.")
    stored = json.loads(text)
    data, cloning, idata = (
        encoding.decode_data(stored["data"], encoding.decode_warnings(stored)),
        stored["cloning"],
        None,
    )
    if cloning is not None:
        by_clones = {k: groups.pop(f"{_CLONES}{k}") for k in cloning["clones"]}
        cloning = Cloning(
            form=cloning["form"],
            behaviour=cloning["behaviour"],
            **{name: encoding.decode_table(table) for name, table in cloning["tables"].items()},
            _draws={k: {n: x.to_numpy() for n, x in each.items()} for k, each in by_clones.items()},
        )
    if groups:
        from bayes_ss.graph.compat import inference_data

        idata = inference_data(groups)
    return Fit(
        model=decode_model(stored["model"], data, model),
        data=data,
        modes=encoding.decode_table(stored["modes"]),
        idata=idata,
        cloning=cloning,
        _priors=stored["priors"],
        **{name: stored[name] for name in _PLAIN},
    )


def is_saved_fit(source: object) -> bool:
    """Tell a saved fit from a table, by its name or its first bytes."""
    if not (isinstance(source, str | os.PathLike) and os.path.isfile(source)):
        return False
    try:
        with open(source, "rb") as file:
            return file.read(4) == _SIGNATURE or Path(source).suffix == ".nc"
    except OSError:  # the reader will say why
        return False


def _with_plain_attributes(group: Any) -> Any:
    """Keep those of a group's attributes that NetCDF can hold."""
    plain = {name: x for name, x in group.attrs.items() if np.isscalar(x) and type(x) is not bool}
    return group.drop_attrs().assign_attrs(plain)


def _described(fit: Fit) -> dict[str, Any]:
    cloning = fit.cloning and {
        "form": fit.cloning.form,
        "behaviour": fit.cloning.behaviour,
        "clones": list(draws_by_clones(fit)),
        "tables": {
            name: encoding.encode_table(getattr(fit.cloning, name))
            for name in ("steps", "variances", "cross_check")
        },
    }
    return {
        **{name: getattr(fit, name) for name in _PLAIN},
        "model": encode_model(fit.model),
        "data": encoding.encode_data(fit.data),
        **encoding.encode_warnings(fit.data.warnings),
        "modes": encoding.encode_table(fit.modes),
        "priors": encoding.encode_priors(priors_of(fit)),
        "cloning": cloning,
    }


def _opened(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    import xarray as xr

    try:
        with open(path, "rb") as file:
            start = file.read(4)
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    if start != _SIGNATURE:
        raise DataError(f"{path} is not a saved fit, or is damaged.")
    try:
        with xr.open_datatree(Path(path), engine="h5netcdf") as tree:
            groups = {name: each.to_dataset().load() for name, each in tree.children.items()}
            return dict(tree.attrs), groups
    except Exception as error:  # damage can surface in any layer, as any error
        raise DataError(f"{path} is damaged and cannot be read: {error}") from error


def _digest(text: str, groups: dict[str, Any]) -> str:
    digest = hashlib.sha256(text.encode())
    for group in sorted(groups):
        for name in sorted(groups[group].variables):
            variable = groups[group].variables[name]
            digest.update(json.dumps([group, name, variable.dims]).encode())
            if variable.dtype.kind in "fiub":
                numbers = variable.to_numpy().astype("<f8")
                digest.update(np.where(np.isnan(numbers), np.nan, numbers).tobytes())  # one NaN
            elif variable.dtype.kind in "OUT":
                digest.update(
                    json.dumps(variable.to_numpy().astype(object).tolist(), default=str).encode()
                )
    return digest.hexdigest()
