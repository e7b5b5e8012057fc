"""The examples in the docs run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "torchdiva/trained/README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Those marked `py` rather than `python` need files or packages of the reader's own."""
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.wide
def test_examples_run_and_stay_finite(page):
    names = {}
    exec("\n".join(examples(page)), names)
    assert all(x.isfinite().all() for x in names.values() if isinstance(x, torch.Tensor))


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for name, anchor in re.findall(r"]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [h.lower().replace(" ", "-").replace("`", "") for h in headings]
