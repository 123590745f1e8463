"""Tables with a row only when the species was seen."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ss as ss
from tests.pasting import pasted

CASES = Path(__file__).parents[1] / "cases_files"
SHELDUCK = {"species": "Shelduck"}


def test_later_surveys_of_other_species_are_noticed():
    (warning,) = ss.read(CASES / "only_when_seen.csv", where=SHELDUCK).warnings
    assert "62 surveys with no row" in warning
    assert warning.remedies[0].options == {"fill_zeros": "surveys"}
    assert warning.remedies[0].is_likely
    assert not ss.read(CASES / "only_when_seen.csv", where=SHELDUCK, fill_zeros="none").warnings
    assert not ss.read(CASES / "only_when_seen.csv", where={"species": "Curlew"}).warnings


@pytest.mark.slow
def test_their_zeros_show_the_loss():
    data = ss.read(CASES / "only_when_seen.csv", where=SHELDUCK, fill_zeros="surveys")
    right = ss.read(CASES / "only_when_seen_filled.csv")
    assert (list(data.time), list(data.abundance)) == (list(right.time), list(right.abundance))
    found = ss.trend(data)
    assert "none_seen" in found.flags
    assert np.expm1(found.realised.estimate) == pytest.approx(-0.22, abs=0.05)


def complete(seed):
    """Return every species at each visit that was made, zeros included."""
    rng = np.random.default_rng(seed)
    visits = pd.MultiIndex.from_product([list("ABC"), range(2001, 2009)], names=["site", "year"])
    visits = visits.to_frame(index=False).sample(frac=0.8, random_state=seed)
    visits["effort"] = rng.integers(1, 5, len(visits))
    table = visits.merge(pd.DataFrame({"species": ["Owl", "Bat", "Fox"]}), how="cross")
    return visits, table.assign(count=rng.poisson(1.0, len(table)))


def rows_of(data):
    return sorted(data.to_frame()[["series", "time", "abundance", "effort"]].values.tolist())


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_dropped_zeros_come_back_with_their_effort(seed):
    visits, table = complete(seed)
    seen, options = table[table["count"] > 0], {"series": "site", "where": {"species": "Owl"}}
    assert rows_of(ss.read(seen.drop(columns="effort"), visits=visits, **options)) == rows_of(
        ss.read(table, **options)
    )
    shown = table[table.groupby(["site", "year"])["count"].transform("sum") > 0]
    assert rows_of(ss.read(seen, fill_zeros="surveys", **options)) == rows_of(
        ss.read(shown, **options)
    )


@pytest.mark.slow
def test_small_counts_without_their_zeros_are_cautioned_in_a_batch_too():
    visits, table = complete(1)
    seen = table[table["count"] > 0]
    plain = ss.batch(seen, by="species", series="site", index=True, cores=1)
    assert plain["warnings"].str.contains("has no zero").all()
    found = ss.batch(seen, by="species", series="site", index=True, cores=1, visits=visits)
    assert list(found["n"]) == [len(visits)] * 3


def test_a_darwin_core_pair_is_found_and_joined(tmp_path, command):
    events = pd.DataFrame({"eventID": list("abcde"), "locationID": "Marsh", "modified": "x"})
    events["eventDate"] = [f"{year}-05-01" for year in range(2001, 2006)]
    events.to_csv(tmp_path / "event.txt", sep="\t", index=False)
    pd.DataFrame(
        {
            "occurrenceID": [1, 2, 3, 4, 5],
            "eventID": list("aabcd"),
            "scientificName": ["Tyto alba", "Asio otus", "Tyto alba", "Tyto alba", "Tyto alba"],
            "individualCount": ["4", "1", "2", "", ""],
            "occurrenceStatus": ["present"] * 3 + ["absent", "present"],
            "modified": "y",
        }
    ).to_csv(path := tmp_path / "occurrence.txt", sep="\t", index=False)
    arguments, _ = pasted(command, "read", path, most=1)
    assert arguments[2:] == [
        "--visits",
        str(tmp_path / "event.txt"),
        "--where",
        "scientificName=Asio otus",
    ]
    data = ss.read(path, visits=tmp_path / "event.txt", where={"scientificName": "Tyto alba"})
    assert dict(zip(data.time.astype(int), data.abundance, strict=True)) == {
        2001: 4,
        2002: 2,
        2003: 0,
        2005: 0,
    }
    assert data.missing_times.astype(int).tolist() == [2004]  # present, and not counted


def test_counts_that_have_no_visit_are_kept_and_named():
    counts = pd.DataFrame({"year": [2001, 2002, 2004], "count": [3, 2, 5]})
    data = ss.read(counts, visits=pd.DataFrame({"year": [2001, 2002, 2003, 2003]}))
    assert list(data.abundance) == [3, 2, 0, 5]
    assert "have no visit" in data.warnings[0]
    with pytest.raises(ss.DataError, match="No count has a visit with the same year"):
        ss.read(counts, visits=pd.DataFrame({"year": ["01", "02"]}))
    with pytest.raises(ss.DataError, match="shares no column"):
        ss.read(counts, visits=pd.DataFrame({"when": [2001]}))
