"""Whatever a release offered keeps working. See tests/release/recording.py."""

import json
import math
from collections import defaultdict
from pathlib import Path

import pytest

from tests.release import recording

RELEASES = sorted(path.parent for path in Path(recording.__file__).parent.glob("*/interface.json"))


def pinned(name):
    """Return the entries of one file of every release."""
    return [each for path in RELEASES for each in json.loads((path / name).read_text()).items()]


def pinned_by_case(name):
    """Gather what the releases pin for each case, so that it is run only once."""
    gathered = defaultdict(list)
    for case, released in pinned(name):
        gathered[case].append(released)
    return gathered.items()


@pytest.mark.parametrize(("name", "released"), pinned("interface.json"))
def test_a_public_name_keeps_its_arguments_and_attributes(name, released):
    now = recording.interface()[name]
    assert set(released["attributes"]) <= set(now["attributes"])
    arguments = {each[0]: (position, *each) for position, each in enumerate(now["arguments"])}
    for position, (argument, kind, default) in enumerate(released["arguments"]):
        place, _, kind_now, default_now = arguments.pop(argument)
        assert kind == "KEYWORD_ONLY" or (kind_now, place) == (kind, position) or "VAR" in kind
        assert default in (None, default_now), argument
    required = [each for each in arguments.values() if each[3] is None and "VAR" not in each[2]]
    assert required == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_command_keeps_its_options(release):
    now, released = recording.options(), json.loads((release / "options.json").read_text())
    for option, (was_required, takes_value) in released.items():
        assert now[option][1] == takes_value, option
        assert was_required or not now[option][0], option
    commands = {option.rpartition(" ")[0] for option in released}
    added = (option for option in now if option not in released and now[option][0])
    assert [option for option in added if option.rpartition(" ")[0] in commands] == []


def sampled(*arguments, name, is_sampled):
    marks = [pytest.mark.slow, pytest.mark.xdist_group("sampling")] * is_sampled
    return pytest.param(*arguments, id=name, marks=marks)


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        sampled(line, set().union(*keys), name=line, is_sampled=line in recording.SAMPLING_COMMANDS)
        for line, keys in pinned_by_case("keys.json")
    ],
)
@pytest.mark.slow
def test_a_command_keeps_its_json_keys(line, keys):
    # The first release called this estimable, though its own interval has no upper limit.
    kept = {key for key in keys if not key.startswith(".combinations.total_variance")}
    assert sorted(kept - set(recording.json_keys(line))) == []


@pytest.mark.parametrize(
    ("case", "releases"),
    [
        sampled(json.loads(case), found, name=case, is_sampled="bayes" in case or "clone" in case)
        for case, found in pinned_by_case("estimates.json")
    ],
)
@pytest.mark.slow
def test_a_fit_keeps_its_estimates(case, releases):
    now = recording.estimates(*case)
    for released in releases:
        assert_alike(case, now, released)


def assert_alike(case, now, released):
    if "error" in released or "error" in now:
        assert now == released
        return
    assert now["n"] == released["n"]
    example, model, method, options = case
    is_sampled = method in ("bayes", "clone")
    is_exact = model in ("egoe", "egpn", "egss", "gss", "ouss") and "observation" not in options
    is_exact &= example not in recording.TABLES and "change_point" not in options
    if not (is_sampled or is_exact) and now["loglik"] > released["loglik"] + 2e-3:
        return  # a numerical search may find a higher maximum, but never a lower one
    if not is_sampled:
        assert now["loglik"] == pytest.approx(released["loglik"], abs=2e-3)
        assert set(now["flags"]) >= set(released["flags"]) - {"multiple_modes"}
    for name, value in released["params"].items():
        se = released["se"][name]
        # Monte Carlo error, or the precision of a climb, in standard errors.
        share = 0.2 if is_sampled else 1e-4 if is_exact and method != "map" else 0.05
        reach = share * se if math.isfinite(se) else 0
        assert now["params"][name] == pytest.approx(value, rel=1e-4, abs=reach), name
