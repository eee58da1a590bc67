"""The README's examples need nothing beyond what `pip install .` brings."""

import os
import subprocess
import sys
import tomllib
from importlib import metadata

from packaging.requirements import Requirement

from .test_docs import ROOT, SNIPPETS


def installed_by(requirements):
    """The distributions that these requirements bring, theirs included."""
    found, waiting = {}, [(Requirement(text), "") for text in requirements]
    while waiting:
        wanted, parent_extra = waiting.pop()
        if wanted.marker and not wanted.marker.evaluate({"extra": parent_extra}):
            continue
        for extra in {"", *wanted.extras}:
            if (wanted.name, extra) not in found:
                found[wanted.name, extra] = distribution = metadata.distribution(wanted.name)
                waiting += [(Requirement(text), extra) for text in distribution.requires or []]
    return found.values()


def test_the_readme_runs_on_the_required_packages_alone(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    packages = {"cipot_torch": ROOT / "cipot_torch"}
    for distribution in installed_by(project["dependencies"]):
        names = {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}
        packages |= {name: distribution.locate_file(name) for name in names}
    del packages["torchsurv"]  # it is installed, but the newest torch cannot import it
    site = tmp_path / "site"
    site.mkdir()
    for name, target in packages.items():
        (site / name).symlink_to(target)
    assert not (site / "pytest").exists()

    result = subprocess.run(
        [sys.executable, "-S", "-c", "\n".join(SNIPPETS["README.md"])],  # -S hides site-packages
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert "Verdict:" in result.stdout
