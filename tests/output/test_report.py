import html
import json
import re
import shlex

import matplotlib.figure
import pytest

import bayes_ss as ss

NAME = "<b>x</b> $a_{$"


@pytest.mark.xdist_group("sampling")
@pytest.mark.slow
@pytest.mark.everywhere
def test_the_page_is_whole_and_its_command_reproduces_it(command, tmp_path, monkeypatch):
    titles, save = [], matplotlib.figure.Figure.savefig

    def record(figure, *arguments, **options):
        titles.append(figure.get_suptitle() + figure.axes[0].get_title("left"))
        save(figure, *arguments, **options)

    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", record)
    options = "-o", tmp_path / "a.html", "--name", NAME, "--generation-length", 4
    status, out, err = command("report", "example:redstart", *options, "--json")
    page, findings = (tmp_path / "a.html").read_text(), json.loads(out)["findings"]
    assert (status, err) == (0, "")
    assert list(findings)[:3] == ["Trend", "Regulation", "What the data cannot tell"]
    assert findings["Trend"].startswith("The population has declined")
    assert not re.search("egss|ouss|statistic", " ".join(findings.values()))
    assert re.findall(r"<h2>(.*)</h2>", page) == [
        *("Findings", "The counts", "Trend", "Regulation", "Estimates", "Diagnosis"),
        *("Residuals", "Forecast", "Risk", "Methods"),
    ]
    assert f"<h1>{html.escape(NAME)}</h1>" in page
    assert "<b>x" not in page
    assert sum(title.startswith(NAME) for title in titles) >= 6
    assert not re.search(r'<script|@import|url\(|(src|href)="(?!data:|#)', page)
    words = shlex.split(html.unescape(re.search(r"<pre>(.*)</pre>", page)[1]))
    command(*words[1:])
    assert (tmp_path / "a.html").read_text() == page


@pytest.mark.slow
def test_zeros_get_a_count_model_and_the_page_says_so(tmp_path):
    model = ss.GSS(observation="poisson")
    times = [year for year in range(1980, 2020) if year != 1987]
    data = ss.simulate(model, {"a": 0.1, "c": 0.7, "sigma2": 0.05}, times, seed=1)
    findings = ss.report(data, tmp_path / "a.html", resamples=19, seed=1)
    page = (tmp_path / "a.html").read_text()
    assert f"{(data.abundance == 0).sum()} zeros" in findings["Counts"]
    assert "The estimates below use a Poisson count model" in page
    assert ("Left out" in page, page.count("<img")) == (False, 7)


def test_a_short_series_gets_what_can_be_had(tmp_path):
    data = ss.Observations(range(5), [18, 10, 12, 7, 9])
    findings = ss.report(data, tmp_path / "a.html", model=ss.OUSS(stationary=False), seed=1)
    assert "reason is under Left out" in findings["What the data cannot tell"]
    assert "Too few points" in (tmp_path / "a.html").read_text()
    with pytest.raises(ss.DataError, match="Too few points"):
        ss.report(ss.Observations([1, 2], [3, 4]), tmp_path / "b.html")
    assert not (tmp_path / "b.html").exists()


@pytest.mark.slow
def test_sites_get_a_page_about_their_total(tmp_path):
    findings = ss.report("example:spatial_small", tmp_path / "a.html", model="spatial")
    assert findings["Trend"].startswith("The total of the sites")
    assert "chance of the total falling" in findings["Outlook"]
    assert "The true abundance at each site" in (tmp_path / "a.html").read_text()
