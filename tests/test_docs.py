"""The docs point to things that exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
EQUATIONS = 54


def defines(path, name):
    return re.search(rf"^ *(def |class )?{name}\b *[(:=]", path.read_text(encoding="utf-8"), re.MULTILINE)


def test_every_equation_has_a_row_whose_code_and_test_exist():
    rows = re.findall(
        r"^\| (\d[\d, -]*) \|.*\| (`.*`) \| (`.*`) \|$",
        (ROOT / "docs/method.md").read_text(encoding="utf-8"),
        re.MULTILINE,
    )
    listed = set()
    for numbers, code, tests in rows:
        for first, last in re.findall(r"(\d+)(?:-(\d+))?", numbers):
            listed.update(range(int(first), int(last or first) + 1))
        for folder, cell in ("bids_fil/fil", code), ("tests/fil", tests):
            for module, name in re.findall(r"`(\w+)\.([\w.]+)`", cell):
                assert defines(ROOT / folder / f"{module}.py", name.split(".")[-1]), f"{module}.{name}"
    assert listed == set(range(1, EQUATIONS + 1))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], (
                anchor
            )
