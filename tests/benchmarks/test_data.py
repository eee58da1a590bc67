import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.paper import datasets
from benchmarks.paper.splits import split
from cipot_torch import metrics

from ..helpers import close

DATA = Path(__file__).parents[3] / "shared" / "data"
TABLE = ("t,e,x\n" + "".join(f"{n},{n % 2},{n % 7}\n" for n in range(1, 41))).encode()


@pytest.fixture
def serve(monkeypatch):
    """Makes "Mine" a data set that a loopback server answers for in the given way."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            body = b"<html>Sign in</html>" if self.path == "/other" else TABLE
            self.send_response(404 if self.path == "/missing" else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:-20] if self.path == "/cut" else body)

    def point_at(path, pinned=True):
        checksum = hashlib.sha256(TABLE).hexdigest() if pinned else None
        url = f"http://127.0.0.1:{server.server_port}/{path}"
        monkeypatch.setitem(
            datasets.SOURCES, "Mine", datasets.Source("m.csv", url, checksum, "t", "e")
        )
        return requests

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield point_at
        server.shutdown()


def test_a_download_is_cached(serve, tmp_path):
    requests = serve("table")
    for _ in range(2):
        assert datasets.load("Mine", None, tmp_path).event.sum() == 20
    assert len(requests) == 1
    (tmp_path / "m.csv").write_bytes(TABLE[:-7])
    with pytest.raises(ValueError, match="checksum"):
        datasets.load("Mine", tmp_path, None)


@pytest.mark.parametrize(
    ("path", "pinned", "message"),
    [
        ("missing", True, "404"),
        ("cut", False, "IncompleteRead"),
        ("other", True, "checksum"),
        ("other", False, "no row names"),
    ],
)
def test_a_failed_download_leaves_no_file(serve, tmp_path, path, pinned, message):
    serve(path, pinned)
    with pytest.raises(ValueError, match=message):
        datasets.load("Mine", None, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "rows", "censored", "last"),
    [
        ("HFCR", 299, 67.89, 57.57),
        ("PBC", 418, 61.48, 35.34),
        ("WHAS", 500, 57.00, 0),
        ("GBSG", 686, 56.41, 34.28),
        ("PdM", 1000, 60.30, 0),
        ("Churn", 1958, 52.40, 24.36),
        ("NACD", 2395, 36.44, 12.46),  # the paper has one more row
        ("FLCHAIN", 7871, 72.48, 68.16),
        ("SUPPORT", 9105, 31.89, 24.09),
        ("Employee", 11991, 83.40, 50.82),
    ],
)
def test_loaders_match_the_papers_table(name, rows, censored, last):
    if name != "WHAS" and not DATA.exists():
        pytest.skip("no local copy of the public data sets")
    _, _, event, duration = datasets.load(name, DATA, None)
    assert len(event) == rows
    found = [1 - event.mean(), metrics.kaplan_meier(event, duration)[0][-1]]
    close(found, [censored / 100, last / 100], 1.5e-4)


def test_splits_are_stratified_and_prepared_from_training_alone():
    dataset = datasets.load("WHAS", None, None)
    dataset.features.iloc[::5, 1] = np.nan
    parts = split(dataset, 3)
    assert [len(rows) for rows in parts[1:]] == [405, 45, 50]
    assert torch.cat(parts[1:]).sort().values.tolist() == list(range(500))
    close(dataset.event[parts.test].mean(), dataset.event.mean(), 0.02)
    close(dataset.duration[parts.test].mean(), dataset.duration.mean(), rtol=0.03)
    assert not torch.equal(parts.test, split(dataset, 4).test)
    dataset.features.iloc[torch.cat(parts[2:]).numpy()] = 1e6
    close(split(dataset, 3).everyone.x[parts.train], parts.everyone.x[parts.train], 0)
