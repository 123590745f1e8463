"""Options that several commands share. A command takes a whole group as one argument."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from bayes_ss._advice import Remedy, current_caller, remedies_of
from bayes_ss._errors import DataError, check_level
from bayes_ss._files import check_writable
from bayes_ss._foresight import end_any_rehearsal
from bayes_ss.analysis.outlook.basis import Basis
from bayes_ss.analysis.trend.defaults import default_observation
from bayes_ss.analysis.trend.structure import joint_fit
from bayes_ss.analysis.uncertainty.bootstrapping import RESAMPLES
from bayes_ss.cli.inputs import Input, SiteColumns
from bayes_ss.cli.options import flag, option
from bayes_ss.cli.parsing import named_numbers, structure_option, variations
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.engines.stored_models import is_same_model
from bayes_ss.inference import fitting
from bayes_ss.inference.result import Fit
from bayes_ss.output.blocks import Block, to_text
from bayes_ss.output.records import Record, remedies_in, to_json, warnings_in
from bayes_ss.output.saving.files import load
from bayes_ss.spec.joint.structure import CHOICES, Structure
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation.naming import OBSERVATIONS
from bayes_ss.spec.registry import MODELS, as_model, with_roles
from bayes_ss.spec.terms import Terms


@dataclass
class ModelChoice:
    """The model."""

    model: Annotated[str | None, option(f"{', '.join(MODELS)}, or a .py file.", "MODEL")] = None
    nonstationary: Annotated[bool, flag("--nonstationary", "Estimate the start too.")] = False
    fix: Annotated[list[str] | None, option("Fix a parameter. May be repeated.", "NAME=VALUE")] = (
        None
    )
    observation: Annotated[str | None, option(f"{', '.join(OBSERVATIONS)}.", "KIND")] = None
    shared_error: Annotated[bool, flag("--shared-error", "Replicates share an error.")] = False
    growth: Annotated[list[str] | None, option("A covariate of growth.", "COLUMN")] = None
    detection: Annotated[list[str] | None, option("A covariate of the counts.", "COLUMN")] = None
    season: Annotated[int | None, option("The number of seasonal harmonics.", "N")] = None
    change_point: Annotated[str | None, option("When the trend changed, or auto.", "TIME")] = None
    vary: Annotated[
        list[str] | None,
        option("Let a parameter vary, by trend, walk, a column, or TIME,...", "NAME=HOW"),
    ] = None
    removed: Annotated[str | None, option("The animals taken after each count.", "COLUMN")] = None
    populations: Annotated[
        str | None, option("For joint: each, one, or SERIES=POPULATION,...", "WHICH")
    ] = None
    drift: Annotated[str | None, option("For joint: unequal, equal, pooled or none.", "KIND")] = (
        None
    )
    noise: Annotated[
        str | None, option("For joint: equal, unequal, correlated or unconstrained.", "KIND")
    ] = None
    error: Annotated[
        str | None, option("For joint: equal, unequal, none, or SERIES=VARIANCE,...", "KIND")
    ] = None
    interactions: Annotated[
        str | None, option("For joint: none, self, full, or ON=OF+OF,...", "WHICH")
    ] = None
    initial: Annotated[
        str | None, option("For joint, its start: first, before or stationary.", "KIND")
    ] = None

    latent: Annotated[
        list[str] | None, option("For a model file: a variable to integrate out.", "NAME")
    ] = None
    means: Annotated[
        list[str] | None, option("For its REML: a parameter to integrate out too.", "NAME")
    ] = None

    def with_start(self, start: str | None) -> tuple["ModelChoice", str | None]:
        """Tell the start of a period from that of the joint model, which has the same option."""
        return (replace(self, initial=start), None) if start in CHOICES["start"] else (self, start)

    @property
    def terms(self) -> dict[str, Any]:
        """The options that add terms, as `fit` takes them."""
        terms = {name: getattr(self, name) or None for name in Terms._fields}
        return terms | {"vary": variations(self.vary)}

    @property
    def structure(self) -> dict[str, Any]:
        """The options that say how several series are related, as `Joint` takes them."""
        given = {name: getattr(self, name) for name in Structure._fields if name != "start"}
        found = {name: structure_option(name, text) for name, text in given.items() if text}
        return found | ({"start": self.initial} if self.initial else {})

    @property
    def is_default(self) -> bool:
        """Whether none of the options was given."""
        return not any(vars(self).values())

    def chosen(self, default: str | Model | None = None) -> Model:
        """Return the model that the options describe."""
        structure = self.structure
        if (
            model := self.model
            or (default if isinstance(default, Model) or not structure else "joint")
        ) is None:
            raise DataError(
                f"Choose a --model: {', '.join(MODELS)}, or a .py file.",
                Remedy("For a trend with both noises", {"model": "egss"}),
            )
        start, fixed = False if self.nonstationary else None, named_numbers("--fix", self.fix)
        model = as_model(
            model,
            start,
            fixed,
            self.observation,
            self.shared_error or None,
            **self.terms,
            **structure,
        )
        return with_roles(model, self.latent or None, self.means or None)


@dataclass
class Combination:
    """How an index combines its series."""

    combine: Annotated[
        str | None, option("sum (the default) of sites, or geometric mean of species.", "HOW")
    ] = None
    weight: Annotated[str | None, option("The column of each series' weight.", "COLUMN")] = None
    group: Annotated[
        str | None, option("The column of its group, such as a habitat.", "COLUMN")
    ] = None

    @property
    def given(self) -> dict[str, Any]:
        """The options that were given, as `index` takes them."""
        return {name: value for name, value in vars(self).items() if value}


@dataclass
class Common:
    """Every command takes these, so that a script can pass one set to them all."""

    level: Annotated[float, option("The level of any intervals.")] = 0.95
    resamples: Annotated[int, option("The number of any resamples.")] = RESAMPLES
    seed: Annotated[int | None, typer.Option(min=0, help="Makes random results repeatable.")] = None
    as_json: Annotated[bool, flag("--json", "Print one JSON object.")] = False

    def __post_init__(self) -> None:
        check_level(self.level)

    def show(self, record: Record, blocks: list[Block]) -> None:
        """Print a result."""
        end_any_rehearsal()
        if self.as_json:
            print(to_json(record | {"remedies": remedies_in(record)}))
            return
        print(to_text(blocks))
        firsts = (remedy for each in warnings_in(record) for remedy in remedies_of(each)[:1])
        likely = [remedy for remedy in firsts if remedy.is_likely]
        if likely and (command := current_caller().corrected(likely)):
            print(f"\nTo settle the warnings about the file:\n{command}")


_HEADINGS = {
    Input: "Reading the file",
    SiteColumns: "Many sites",
    ModelChoice: "The model",
    Combination: "An index",
    Common: "Every command",
}


def fitted(
    source: Input,
    choice: ModelChoice,
    method: str | None,
    seed: int | None,
    default: str | None = None,
    sites: SiteColumns | None = None,
    **settings: Any,
) -> Fit:
    """Fit the file. A saved fit is used as it is, unless the options ask for another."""
    if (saved := source.saved()) is None:
        model = choice.chosen("joint" if source.has_series else default)
        data = source.data(sites, model)
        return fitting.fit(data, model, method, seed=seed, **settings)
    saved, model = with_choice(saved, source, choice)
    if model is saved.model and method in (None, saved.method) and not any(settings.values()):
        return saved
    return fitting.refit(saved, method, model, seed=seed, **settings)


def basis_of(
    source: Input, choice: ModelChoice, method: str | None, seed: int, sites: SiteColumns
) -> Basis:
    """Fit the model that the options name. Covariates and an observation alone name none."""
    for_any = {"observation", *choice.terms} - {"vary", "removed"}
    named = {name for name, value in vars(choice).items() if value} - for_any
    is_plain_joint = source.has_series and named <= {"populations", "drift", "noise", "error"}
    if source.saved() or ((named or method) and not is_plain_joint):
        return Basis.of(fitted(source, choice, method, seed, "egss", sites), None)
    model = choice.chosen("egss")
    data, structure = source.data(sites, model), choice.structure
    if method is None and named <= {"populations"}:
        return Basis.of(data, choice.observation, model.terms, structure.get("populations"))
    assert isinstance(data, SeriesSet)
    observation = choice.observation or default_observation(data)
    return Basis.of(joint_fit(data, observation, model.terms.given | structure, method, seed), None)


def with_choice(saved: Fit, source: Input, choice: ModelChoice) -> tuple[Fit, Model]:
    """Return a saved fit and the model that is asked for, which is the fit's own if it is alike."""
    model = choice.chosen(saved.model)
    if model is saved.model or not is_same_model(saved.model, model, saved.data):
        return saved, model
    saved = load(source.file, model)  # with the code of a model file
    return saved, saved.model


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each group among the command's own options, where Typer can see them."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    spread = [p for name in own for p in members.get(name, {name: own[name]}).values()]
    if "start" not in own:  # where it names no period, it can be what Joint calls its start
        spread = [_with_alias(p, "--start") if p.name == "initial" else p for p in spread]

    @wraps(command)
    def run(**given: Any) -> None:
        outputs = [path for path in given.values() if isinstance(path, Path)]
        for path in outputs:
            check_writable(path, given.get("file") or given.get("pilot"))
            check_writable(path, given.get("sites"))
            check_writable(path, given.get("visits"))
        if len({path.resolve() for path in outputs}) < len(outputs):
            raise DataError("Two outputs have the same name, and one would be lost.")
        made = {n: groups[n](**{each: given.pop(each) for each in members[n]}) for n in groups}
        command(**made, **given)

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in spread]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    headings = {each: _HEADINGS[groups[name]] for name in groups for each in members[name]}
    run.headings = headings  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _with_alias(parameter: inspect.Parameter, alias: str) -> inspect.Parameter:
    kind, declared = get_args(parameter.annotation)
    both = option(declared.help, declared.metavar, f"--{parameter.name}", alias)
    return parameter.replace(annotation=Annotated[kind, both])
