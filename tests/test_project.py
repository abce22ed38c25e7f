"""The examples and the code in the docs."""

import re
import runpy
import sys

import pytest

import sksmi
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean of the T")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    ("script", "data", "expected"),
    [
        ("quickstart", None, r"p-value +0\.8"),
        ("studies/selection_pipeline", None, r"Selected: \[('(age|pressure|region)'(, )?){3}"),
        ("studies/survey_of_consumer_finances", "scf2019.csv.gz", r"'EDCL'[\s\S]*k +3\n"),
        ("studies/census", "census1994.csv.gz", r"(.*k = 6.*: rejected\n){3}"),
        ("studies/own_tests/scipy_test", None, "kruskal"),
        ("studies/low_back_pain", "lbpmilr.csv.gz", r"Chronic ~ .*Pain"),
        ("studies/low_back_pain", "lbpmicox.csv.gz", r"Status\) ~ .*Function"),
        ("studies/mixed_model", None, r"arm: F.*p = \d.*e-0"),
        ("studies/own_tests/two_studies", None, "combined: 95% interval"),
    ],
)
def test_examples(script, data, expected, request, monkeypatch, capsys):
    arguments = [str(request.getfixturevalue("shared_data") / data)] if data else []
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if CODE.search(p.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_the_code_in_a_page_runs(page):
    exec(compile("\n".join(CODE.findall(page.read_text(encoding="utf-8"))), page.name, "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = (
        sksmi,
        sksmi.datasets,
        sksmi.devices,
        sksmi.exceptions,
        sksmi.inference,
        sksmi.plotting,
    )
    assert [name for module in modules for name in module.__all__ if name not in text] == []
