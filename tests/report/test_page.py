"""The saved page."""

from html.parser import HTMLParser

import pytest

from cipot_torch import AutoCiPOT, evaluate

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
    assert len(sources) == 3 and all(source.startswith("data:image/png") for source in sources)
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
