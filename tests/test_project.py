"""The examples, the code in the manual, and the public docstrings."""

import inspect
import re
import runpy
import sys

import pytest
from numpydoc.validate import validate

import sksmi
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error::sksmi.exceptions.SMIWarning")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
MODULES = [sksmi, *filter(inspect.ismodule, (getattr(sksmi, name) for name in sksmi.__all__))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if getattr(module, name) not in MODULES
}


@pytest.mark.parametrize(
    ("script", "data", "expected"),
    [
        (
            "quickstart",
            None,
            r"pvalue_ = 0\.00[\s\S]*R2: 0\.[45][\s\S]*groups: \['lipids', 'body'",
        ),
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


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors_in(target)


def test_the_page_for_contributors_names_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`(\w[\w/]*(?:/|\.py|\.md))`", text)
    assert paths
    assert [p for p in paths if not ((ROOT / p).exists() or (ROOT / "sksmi" / p).exists())] == []


def test_the_api_page_lists_exactly_the_public_names():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = [
        f"{module}.{name}"
        for module, block in re.findall(r"currentmodule:: (\S+)(.*?)```", text, re.DOTALL)
        for name in re.findall(r"^   (\w+)$", block, re.MULTILINE)
    ]
    assert sorted(listed) == sorted(PUBLIC)


def documented_objects():
    """Yield the path of each public name, and of each public method that the package defines."""
    for path, public in PUBLIC.items():
        yield path
        for name, member in inspect.getmembers(public, inspect.isroutine):
            is_ours = (getattr(member, "__module__", None) or "").startswith("sksmi")
            inherits_docstring = member.__doc__ is None and inspect.getdoc(member) is not None
            if is_ours and not inherits_docstring and not name.startswith("_"):
                yield f"{path}.{name}"


@pytest.mark.parametrize("path", list(documented_objects()))
def test_docstrings_pass_numpydoc(path):
    # The codes that scikit-learn ignores: where the quotes stand, and a named return value.
    ignored = {"GL01", "GL02", "RT02"}
    if not hasattr(PUBLIC.get(path), "fit"):
        # Only of its estimators does it ask for an extended summary, See Also and Examples.
        ignored |= {"ES01", "SA01", "EX01"}
    assert [error for error in validate(path)["errors"] if error[0] not in ignored] == []
