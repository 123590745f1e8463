"""Every piece of advice can be followed, on the command that gave it."""

import ast
import json
import os
import pickle
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.main import get_command

import bayes_ss as ss
from bayes_ss._foresight import rehearse
from bayes_ss.cli.advice import CommandLine, Typist, typed
from bayes_ss.cli.app import app
from tests.data.test_reading import workbook
from tests.pasting import advice_in, corrected, followed, pasted

PACKAGE, CASES = Path(ss.__file__).parent, Path(__file__).parents[1] / "cases_files"
YEARS = list(range(2001, 2011))
COUNTS = [240, 231, 204, 210, 188, 180, 171, 150, 156, 139]
HOURS = [20, 24, 27, 31, 35, 38, 42, 46, 49, 53]
WINTERS = [f"{y + (m < 6)}-{m:02}-15" for y in YEARS[:5] for m in (12, 1)]
JUNES = [f"{year}-06-{13 + i}" for i, year in enumerate(YEARS)]


def changed(cells, **places):
    return [places.get(f"at{i}", cell) for i, cell in enumerate(cells)]


def frame(**columns):
    return pd.DataFrame({"year": YEARS, "count": COUNTS} | columns).dropna(axis=1, how="all")


def two(name, first, second, **columns):
    return pd.concat([frame(**{name: first}, **columns), frame(**{name: second}, count=HOURS)])


def scheme(sites, times, name="year"):
    rng, rows = np.random.default_rng(1), [(f"s{i}", t) for i in range(sites) for t in times]
    return pd.DataFrame(rows, columns=["site", name]).assign(count=rng.poisson(60, len(rows)))


RELAY = pd.concat([frame(), frame(year=range(2010, 2020)), frame(year=range(2019, 2029))]).assign(
    survey=np.repeat(["a", "b", "c"], 10)
)
DATES = pd.date_range("2001-01-03", periods=210, freq="9D").strftime("%Y-%m-%d")
SEEN = pd.DataFrame({"date": JUNES, "year": YEARS, "species": "Owl", "count": range(1, 11)})
SHEET = [["year", "count"], *frame().values.tolist()]
SITES = "--site site --coords x,y"
# The command and its options, and the table or the file that it is given.
OCCASIONS = [
    ("read", frame(year=None, lap=range(10))[["lap", "count"]]),
    ("read", frame(date=WINTERS)),
    ("read", frame(abundance=HOURS)),
    ("read", frame(estimate=HOURS)),
    ("read", frame(count=None, n=COUNTS, herons=HOURS)),
    ("read", frame(count=None, density=COUNTS, effort=HOURS)),
    ("read", frame(count=None, ln_n=HOURS)),
    ("read --effort year", frame()),
    ("read", frame(hours=HOURS)),
    ("read", frame(count=changed(COUNTS, at3=999))),
    ("read", frame(count=changed(COUNTS, at3=0))),
    ("read", frame(count=changed(COUNTS, at3=-1))),
    ("read", frame(count=np.log(HOURS) - 3.5)),
    ("read --log", frame(count=changed(HOURS, at3=5000))),
    ("read --log", frame(count=np.multiply(COUNTS, 7))),
    ("read", frame(count=changed(COUNTS, at3="not done", at4="<5"))),
    ("read", frame(count=changed(COUNTS, at3="200-220", at5="180b"))),
    ("read", frame(count=changed(COUNTS, at0="1.024"))),
    ("read", frame(year=[f"01/02/{year}" for year in YEARS])),
    ("read", frame(year=changed(YEARS, at0=1))),
    ("read", frame(year=changed(YEARS, at7=2002))),
    ("read", frame(year=None, week=[*range(48, 53), *range(1, 6)])),
    ("read", frame(year=[f"{2001 + i // 4}.{i % 4 + 1}" for i in range(10)])),
    ("read --whole-years --year-begins 1", frame(year=WINTERS)),
    ("read --per-year peak", frame(year=WINTERS)),
    ("read --year-begins 7", frame()),
    ("read --years 1950-1960", frame()),
    ("read --per-year sum", frame(year=None, day=range(10))),
    ("read", frame(year=[y for x in YEARS[:5] for y in (str(x), "")])),
    ("read --encoding ascii", frame(note="é")),
    ("read --effort hours", frame().set_index("year").T),
    ("read --fill-zeros surveys", frame().set_index("year").T),
    ("read --fill-zeros surveys", frame()),
    ("read --fill-zeros outside", frame()),
    ("read", frame(se=HOURS)),
    ("read", frame(sd=HOURS)),
    ("read", frame(min=HOURS, max=300)),
    ("read --se a --cv b", frame(a=HOURS, b=0.1)),
    ("read --se a --per-year mean", frame(a=HOURS)),
    ("read --se a", frame(a="")),
    ("read --cv a", frame(a=3)),
    ("trend", two("site", "St Mary's", "Tresco")),
    ("read", two("species", "Owl", "Heron")),
    ("read", two("day", 100, 130, site=None).assign(site="A").set_axis(range(20))),
    ("read --time year", two("day", 100, 130)),
    ("index --series site", pd.concat(scheme(4, YEARS).assign(weekno=w) for w in (3, 5, 8))),
    ("read", frame(count=None, lynx=COUNTS, hare=HOURS)),
    ("read --replicates", two("region", "north", "south")),
    ("index", two("reef", "A", "B")),
    (f"read --series site {SITES}", "example:spatial_small"),
    ("trend --covariate rain", frame(rain=[3, 1, 4, 1, 5, 9, 2, 6, 5, 3])),
    ("trend", frame(observer=[1, 1, 1, 2, 2, 2, 3, 3, 3, 3])),
    ("trend", frame(method=["air"] * 5 + ["boat"] * 5)),
    ("trend --growth wind", frame(year=np.repeat(YEARS[:5], 2), wind=HOURS).assign(rep=[1, 2] * 5)),
    ("trend --season 2", frame()),
    ("trend --observation poisson", frame(count=np.divide(COUNTS, 7))),
    ("trend --observation poisson --se a", frame(a=HOURS)),
    ("fit", frame()),
    ("fit --model egss", frame(count=changed([5, 3, 4, 2, 2, 1, 3, 1, 2, 1], at7=0))),
    ("fit --model gss", frame(year=JUNES)),
    ("fit --model gss", frame(year=[f"{y}-0{m}-15" for y in range(2001, 2006) for m in (4, 6)])),
    ("fit --model egpn", frame(year=np.repeat(YEARS[:5], 2))),
    ("fit --model egss --method ml", "example:bobcat_california"),
    (f"fit --model egss {SITES}", scheme(3, YEARS).assign(x=np.repeat([0, 1, 3], 10), y=0)),
    ("fit --model spatial --se x", "example:spatial_small"),
    ("fit --model egss --series site", two("site", "A", "B")),
    ("density-test --resamples 20", two("site", "A", "B")),
    ("change-test --resamples 20 --change-point auto", frame()),
    ("interactions --series columns --interactions none --error none", "example:predator_prey"),
    ("compare --model egss --model ouss --method ml --observation poisson", frame()[:4]),
    ("trend --series survey", RELAY),
    ("trend --series site", scheme(31, YEARS)),
    ("trend --series site", scheme(3, YEARS)[:-9]),
    ("trend --series site", scheme(3, YEARS).assign(count=lambda x: x["count"] * (x.site != "s2"))),
    ("index --series site", scheme(2, DATES, "date")),
    ("trend --series kind", two("kind", "a", "b")),
    ("trend --series colony", "example:colonies"),
    ("index --series site", CASES / "turnover.csv"),
    ("trend", CASES / "one_outlier.csv"),
    ("check", CASES / "monthly_seasonal.csv"),
    ("risk", CASES / "rise_then_crash.csv"),
    ("report --resamples 20 --model index --series site --season 1", scheme(3, YEARS)),
    ("read", pd.concat([frame(kind="Owl"), frame(kind="Total")])[["kind", "year", "count"]]),
    ("read", CASES / "log10_index.csv"),
    ("read", CASES / "spanish.csv"),
    ("read --where species=Shelduck", CASES / "only_when_seen.csv"),
    ("read --time year --visits a_visits.csv", SEEN[::2]),
    ("read --where species=Owl", "a_counts.csv"),
    ("read", "sheets.xlsx"),
    ("read", "hidden.xlsx"),
    ("trend --missing 3", "fit.nc"),
    ("index --combine geometric", "index.nc"),
    ("report --resamples 20 --combine geometric", "index.nc"),
    ("batch -o out.csv --trend", two("site", "A", "B")),
    ("batch -o out.csv --by site --model egss --start 2004", two("site", "A", "B")),
    (
        "batch -o out.csv --by kind --series site --trend --base 2004",
        scheme(3, YEARS).assign(kind=1),
    ),
    ("batch -o stopped.csv --by site --trend", two("site", "A", "B")),
]


def write_other_files():
    SEEN[["date"]].to_csv("a_visits.csv", index=False)
    SEEN.drop(columns="year").assign(species=["Owl", "Bat"] * 5).to_csv("a_counts.csv", index=False)
    workbook("sheets.xlsx", **{"North side": SHEET, "South": SHEET})
    book = openpyxl.load_workbook(workbook("hidden.xlsx", Cover=[["Herons"]], Counts=SHEET))
    book["Counts"].sheet_state = "hidden"
    book.save("hidden.xlsx")
    ss.save(ss.fit(frame(), "egss"), "fit.nc")
    ss.save(ss.index(scheme(3, YEARS), "site").fit, "index.nc")


def places_that_advise():
    """Return the file and the lines of each place in the source that makes a remedy."""
    places = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_made = isinstance(node, ast.Call) and getattr(node.func, "id", "") in MAKERS
            if is_made and ast.unparse(node) not in PASSED_ON:
                places.add((str(path.relative_to(PACKAGE)), node.lineno))
    return places


MAKERS = ("Remedy", "reread")
PASSED_ON = ("Remedy(when, options, 'read')", "Remedy(**each)")  # by reread, and from a saved fit


@pytest.fixture
def places_spelt(monkeypatch):
    """Map each sentence of advice that is spelt to the places that made its remedy."""
    made, spelt, make, spell = {}, {}, ss.Remedy.__init__, Typist.sentence

    def making(self, *arguments, **options):
        make(self, *arguments, **options)
        caller = sys._getframe(1)
        caller = caller.f_back if caller.f_code.co_name == "reread" else caller
        if (path := Path(caller.f_code.co_filename)).is_relative_to(PACKAGE):
            made[self.when, repr(self.options)] = str(path.relative_to(PACKAGE)), caller.f_lineno

    def spelling(self, remedy):
        sentence = spell(self, remedy)
        spelt.setdefault(sentence, set()).add(made[remedy.when, repr(remedy.options)])
        return sentence

    monkeypatch.setattr(ss.Remedy, "__init__", making)
    monkeypatch.setattr(Typist, "sentence", spelling)
    return spelt


@pytest.mark.slow
def test_every_piece_of_advice_is_followed_and_not_refused(
    command, places_spelt, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_other_files()
    faults, reached = [], set()

    def follow(arguments, printed):
        """Follow each sentence of the first error, or of an answer, and any whole command."""
        first = printed.partition("\n\nThen: ")[0].partition("\n\nWith th")[0]
        first = first.partition("\n\nTo settle the warnings")[0]
        for advice in advice_in(first):
            Path("stopped.csv.journal").write_text("{}\n")
            status, _, err = command(*followed(arguments, advice))
            if status and (first.partition("\n")[0] in err or not corrected(err)):
                faults.append(f"{arguments}: {advice[0]} -> {err}")
            elif status:
                follow(followed(arguments, advice), err)
        for sentence, places in list(places_spelt.items()):
            if sentence and sentence in " ".join(first.split()):
                reached.update(places)
        if (whole := corrected(printed)) and (ended := command(*whole))[0]:
            faults.append(f"{whole} -> {ended[2]}")

    for line, table in OCCASIONS:
        if isinstance(table, pd.DataFrame):
            table.to_csv("a.csv", index=False)
        name, *options = line.split()
        arguments = [name, "a.csv" if isinstance(table, pd.DataFrame) else str(table), *options]
        Path("stopped.csv.journal").write_text("{}\n")
        places_spelt.clear()
        _, out, err = command(*arguments)
        if not advice_in((err or out).replace("\n\nThen: ", " ").partition("\n\nWith th")[0]):
            faults.append(f"{arguments} gave no advice: {err or out[:300]}")
        follow(arguments, err or out)
    faults += [f"Never followed: {place}" for place in sorted(places_that_advise() - reached)]
    assert not faults, "\n".join(faults)


@pytest.mark.slow
def test_no_message_below_the_command_spells_an_option_by_itself():
    found = [
        f"{path.name}: {node.value}"
        for path in PACKAGE.rglob("*.py")
        if path.parent.name != "cli"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant)
        and isinstance(node.value, str)
        and re.search(r"(?<![\w-])--[a-z]{2}|\(in Python", node.value)
    ]
    assert found == []


HERONS = Path(__file__).parents[2] / "docs" / "herons.csv"


def test_one_error_names_all_that_would_follow_and_ends_with_the_command(command):
    status, out, err = command("read", HERONS, "--name", "Grey herons")
    assert (status, out, err.count("Then: ")) == (2, "", 3)
    options = '--name "Grey herons" --fill-down Colony --series Colony --missing "no count"'
    assert corrected(err) == ["read", str(HERONS), *shlex.split(options), "--ranges", "middle"]


def test_in_python_it_ends_with_the_call():
    with pytest.raises(ss.DataError) as raised:
        ss.trend(HERONS)
    assert "--" not in str(raised.value).replace(str(HERONS), "")
    assert eval(str(raised.value).splitlines()[-1]).series == ["Mill Wood", "Long Marsh"]
    again = pickle.loads(pickle.dumps(raised.value))
    assert (str(again), again.remedies[0].options) == (str(raised.value), {"fill_down": "Colony"})


def test_a_command_for_one_series_is_not_told_to_read_several(command):
    _, _, err = command("density-test", "example:colonies")
    assert "--series" not in err
    assert corrected(err)[2] == "--where"


def test_a_rehearsal_writes_nothing(command, tmp_path):
    for name in ("read", "report"):
        assert command(name, "example:colonies", "-o", tmp_path / "out")[0] == 2
    assert command("batch", "example:colonies", "--trend", "-o", tmp_path / "out")[0] == 2
    assert list(tmp_path.iterdir()) == []


def test_an_error_that_needs_an_edit_too_names_it_and_gives_no_command(command, tmp_path):
    frame(count=changed(COUNTS, at2="none seen", at5="1O5")).to_csv(path := tmp_path / "a.csv")
    _, _, err = command("read", path)
    assert "'1O5', which is not a number. Correct it." in err
    assert "1O5" not in advice_in(err)[0][0]
    assert corrected(err) is None


def test_measurements_below_zero_are_not_taken_for_codes(command, tmp_path):
    frame(count=[3, -2, 5, -4, 1, -7, 2, -1, 4, 6]).to_csv(path := tmp_path / "a.csv")
    status, _, err = command("read", path)
    assert (status, advice_in(err)) == (2, [])


def test_a_pipe_gets_its_advice_untried(command):
    reader, writer = os.pipe()
    os.write(writer, frame(count=changed(COUNTS, at3=-1)).to_csv(index=False).encode())
    os.close(writer)
    _, _, err = command("read", f"/dev/fd/{reader}")
    os.close(reader)
    assert [each["added"] for each in advice_in(err)] == ["--missing=-1"]


@pytest.mark.parametrize("word", ["St Mary's", 'a "b"', "$HOME", "a`b`", "x;y", "é!", "", "a\\b"])
def test_a_name_survives_the_shell(word):
    assert shlex.split(typed(["--where", word])) == ["--where", word]


def test_a_warning_carries_its_options_through_json_and_a_saved_fit(command, tmp_path):
    table, saved = CASES / "method_switch.csv", tmp_path / "a.nc"
    _, out, _ = command("fit", table, "--model", "egss", "--save", saved, "--json")
    (advice,) = (each for each in json.loads(out)["remedies"] if "detection" in each["options"])
    (column,) = advice["options"].values()
    assert f"use detection={column!r}." in ss.load(saved).data.warnings[0]
    assert corrected(command("trend", saved)[1]) == ["trend", str(saved), "--detection", column]


NEEDED = {
    "african_penguin.csv": "columns",
    "blue_marlin.csv": "--populations",
    "butterfly_indices.csv": "--log-base",
    "chalk_hill_blue.csv": "--detection",
    "chalk_hill_blue_index.csv": "--log-base",
    "chinook.csv": "--missing=-99",
    "isle_royale_moose.csv": "moose",
    "kvichak_sockeye.csv": "spawners",
    "yellowspot_skate.csv": "--se-log",
}
NO_COUNTS = ("lake_washington_phyto.csv", "salmon_survival.csv", "transect_visits.csv")


@pytest.mark.slow
def test_every_field_file_is_accepted_after_one_corrected_command(command, field):
    for path in sorted(field.iterdir()):
        arguments = ["trend", str(path)]
        if rehearse(CommandLine.parse(get_command(app), arguments)).error is None:
            continue
        arguments = corrected(command(*arguments)[2])
        assert (arguments is None) == (path.name in NO_COUNTS), path.name
        assert arguments is None or NEEDED.get(path.name, str(path)) in arguments


@pytest.mark.slow
def test_the_transects_give_their_rise_with_their_visits(command, field):
    arguments, out = pasted(command, "trend", field / "transect_counts.csv", "--json", most=1)
    assert {"--visits", "SPECIES=2"} <= set(arguments)
    assert json.loads(out)["change"]["estimate"] == pytest.approx(1.35, abs=0.15)
