"""The options that say how to read a file."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from bayes_ss._errors import DataError
from bayes_ss.cli.options import flag, option
from bayes_ss.cli.parsing import named_texts
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.entry import read, read_series, read_sites
from bayes_ss.data.reading.options import ReadOptions, reread
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.data.tidy import with_stored_options
from bayes_ss.data.times.codes import TIME_FORMATS
from bayes_ss.engines.choice import recipe_for
from bayes_ss.inference.result import Fit
from bayes_ss.output.saving.files import is_saved_fit, load
from bayes_ss.spec.model import Model
from bayes_ss.spec.registry import as_model


@dataclass
class Input:
    """The file, and how to read it."""

    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="A table, a saved fit, or one such as example:redstart."
        ),
    ]
    time: Annotated[str | None, option("The column of times.", "COLUMN")] = None
    value: Annotated[list[str] | None, option("The column of abundances.", "COLUMN")] = None
    effort: Annotated[str | None, option("The column of survey effort, or none.", "COLUMN")] = None
    where: Annotated[list[str] | None, option("Keep only these rows.", "COLUMN=VALUE")] = None
    replicates: Annotated[bool, flag("--replicates", "All counts are of one population.")] = False
    missing: Annotated[list[str] | None, option("A code for a missing count.", "CODE")] = None
    log: Annotated[
        bool | None, flag("--log/--no-log", "Whether the values are natural logarithms.")
    ] = None
    log_base: Annotated[float | None, option("They are logarithms to this base.", "BASE")] = None
    date_order: Annotated[str | None, option("dmy, mdy or ymd.", "ORDER")] = None
    decimal: Annotated[str | None, option("The decimal mark: a point or a comma.", "MARK")] = None
    sheet: Annotated[str | None, option("The sheet of a workbook.", "NAME")] = None
    encoding: Annotated[str | None, option("The encoding, such as cp1250.", "NAME")] = None
    name: Annotated[str | None, option("What to call the population.", "TEXT")] = None
    time_format: Annotated[str | None, option(f"{', '.join(TIME_FORMATS)}.", "CODE")] = None
    years: Annotated[str | None, option("Keep only these years.", "FIRST-LAST")] = None
    whole_years: Annotated[bool, flag("--whole-years", "Take each survey as its year.")] = False
    per_year: Annotated[str | None, option("One count a year: mean, peak or sum.", "HOW")] = None
    year_begins: Annotated[int | None, option("The first month of a year.", "MONTH")] = None
    ranges: Annotated[str | None, option("Read 120-150 at its middle, low or high.", "POINT")] = (
        None
    )
    fill_down: Annotated[list[str] | None, option("A blank is the value above.", "COLUMN")] = None
    se: Annotated[str | None, option("The column of known standard errors.", "COLUMN")] = None
    cv: Annotated[str | None, option("Or of coefficients of variation.", "COLUMN")] = None
    se_log: Annotated[str | None, option("Or of the errors of the logarithms.", "COLUMN")] = None
    limits: Annotated[str | None, option("Or the columns of 95% limits.", "LOWER,UPPER")] = None
    series: Annotated[
        str | None, option("The column that names each series, or the word columns.", "COLUMN")
    ] = None
    fill_zeros: Annotated[
        str | None, option("Where a missing row is a zero: surveys, outside or none.", "WHERE")
    ] = None
    visits: Annotated[
        str | None, option("A table of the surveys, even those that saw none.", "FILE")
    ] = None
    footnotes: Annotated[bool, flag("--footnotes", "Read a count such as 33g as 33.")] = False

    @property
    def has_series(self) -> bool:
        """Whether several series are asked for, here or by a tidy table."""
        return bool(with_stored_options(self.file, self.reading()).get("series"))

    def reading(self, sites: "SiteColumns | None" = None) -> dict[str, Any]:
        """Return the arguments of `read`."""
        given = {
            name: each for name, each in vars(self).items() if name not in ("file", "log_base")
        }
        given["where"] = named_texts("--where", self.where) or None
        said = "none" if self.log is False else bool(self.log)
        given["log"] = said if self.log_base is None else self.log_base
        given |= {name: given[name] or None for name in ("value", "missing", "fill_down")}
        given["limits"] = self.limits and [each.strip() for each in self.limits.split(",")]
        if sites is not None:
            coords = sites.coords and [each.strip() for each in sites.coords.split(",")]
            given |= vars(sites) | {"coords": coords}
        return given

    def saved(self) -> Fit | None:
        """Return the fit, if the file is a saved one."""
        if not is_saved_fit(self.file):
            return None
        if given := [name for name, value in self.reading().items() if value]:
            raise DataError(
                f"{self.file} is a saved fit, whose data have been read.",
                reread("", **dict.fromkeys(given)),
            )
        return load(self.file)

    def data(self, sites: "SiteColumns | None" = None, model: Model | None = None) -> Observations:
        """Read the table as a model needs it, or take a saved fit's data."""
        if saved := self.saved():
            return saved.data
        given, container = self.reading(sites), recipe_for(model or as_model("egss")).container
        if container is Sites:
            return read_sites(self.file, ReadOptions(**given))
        given["covariates"] = model and (model.columns or None)
        return read_series(self.file, given) if container is SeriesSet else read(self.file, **given)


@dataclass
class SiteColumns:
    """The columns that the spatial model needs."""

    site: Annotated[str | None, option("The column that names the site.", "COLUMN")] = None
    coords: Annotated[str | None, option("The columns of its position.", "X,Y")] = None
    lonlat: Annotated[
        bool | None, flag("--lonlat/--planar", "Whether they are degrees. Their names may tell.")
    ] = None
    stratum: Annotated[str | None, option("The column of strata.", "COLUMN")] = None
    covariate: Annotated[str | None, option("A column that acts on capacity.", "COLUMN")] = None
