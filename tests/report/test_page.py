"""The saved page."""

import errno
import pickle
import re
from html.parser import HTMLParser
from importlib import metadata

import pytest
import torch

from cipot_torch import AutoCiPOT, CiPOT, CompetingRisks, evaluate

from ..helpers import cohort

LABEL = "<script>$x^$ & \u00e9"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_one_file_has_everything_and_labels_stay_text(tmp_path):
    options = {"group": [LABEL, "b"] * 300, "at": 0.5, "time_unit": "<b>$years^$"}
    report = evaluate(*cohort(600, seed=1), AutoCiPOT().fit(*cohort(600)), **options)
    report.save(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not {"script", "link", "b"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 4 and all(source.startswith("data:image/png") for source in sources)
    for words in (report.advice[:30], LABEL, "0.5 <b>$years^$", "at risk", "Glossary"):
        assert words in page.text


def test_a_report_without_a_verdict_is_saved_and_other_files_are_spared(tmp_path):
    report = evaluate(*cohort(), at=[])
    other = tmp_path / "cohort.csv"
    report.save(str(tmp_path / "plain.html"))
    assert "Cal_margin" in Page(tmp_path / "plain.html").text
    other.write_text("kept")
    with pytest.raises(ValueError, match='end in ".html"'):
        report.save(other)
    assert other.read_text() == "kept"


def test_the_page_says_what_was_judged_and_how(tmp_path):
    conformal = cohort(250)
    curves, times, event, duration = cohort(400, seed=1)
    design = {"weight": 1 + torch.arange(400) % 2, "entry": duration / 2, "given": 0.1}
    calibrator = CiPOT(levels=9).fit(*conformal, weight=torch.arange(250) >= 50)
    report = evaluate(curves, times, event, duration, calibrator, at=1, resamples=0, **design)
    report.save(tmp_path / "report.html", title=LABEL)
    page = Page(tmp_path / "report.html")
    assert page.text.count(LABEL) == 2 and "script" not in dict(page.tags)
    for words in (
        "CiPOT(levels=9, ",
        f"200 subjects with {int(conformal.event[50:].sum())} events",
        "landmark at time 0.1",
        "sampling weights",
        f"{int((duration / 2 > 0.1).sum())} entered late",
        f"On {report.provenance['date']}, with cipot_torch {metadata.version('cipot_torch')}",
    ):
        assert words in page.text
    gap = f"{report.horizons[0]['raw']['ici']:.1%}"
    assert f"mean gap{gap} (" in page.text and "ICI" not in page.text


def test_the_size_of_a_conformal_set_is_saved_with_the_fit_or_not_known():
    curves, times, event, duration = cohort(200, hazard=1)
    causes = event * (1 + torch.arange(200) % 2)
    data = (1 - curves[:, None].expand(-1, 2, -1)) / 2, times, causes, duration
    calibrator = pickle.loads(pickle.dumps(CompetingRisks(CiPOT()).fit(*data)))
    facts = evaluate(*data, calibrator, cause=2, at=[], resamples=0).provenance["calibrator"]
    assert (facts["subjects"], facts["events"]) == (200, event.sum())
    older = CiPOT().fit(*cohort())
    del older._fit_holder.fit["headcount"]
    text = str(evaluate(*cohort(seed=1), older, at=[], resamples=0))
    assert "conformal set is not known" in " ".join(text.split())


def test_risk_groups_that_calibration_keeps_are_listed_once():
    report = evaluate(*cohort(600, seed=1), CiPOT().fit(*cohort()), at=0.5, resamples=0)
    report._citations["raw_groups_at"] = [0.5]
    assert len(re.findall(r"^(raw )?risk group 1 ", str(report), re.M)) == 1


def test_a_failed_write_keeps_the_old_page(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    report = evaluate(*cohort(), at=[])
    path = tmp_path / "report.html"
    path.write_text("old")
    path.chmod(0o640)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", full_disk)
        report.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    link = tmp_path / "latest.html"
    link.symlink_to(path)
    report.save(link)
    assert link.is_symlink() and "Glossary" in Page(path).text
    assert path.stat().st_mode & 0o777 == 0o640


def test_the_page_has_room_for_every_caution(tmp_path):
    report = evaluate(*cohort(), at=[])
    report.cautions = [f"Caution {number}. " + "Long. " * 100 for number in range(2)]
    assert "Cautions: 2, under Notes." in str(report)
    report.save(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert text.count("Caution 1.") == 1 and "Caution 1." in text.partition("What was judged")[0]
