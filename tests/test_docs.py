"""The examples of the README and the manual run, and print what the pages show."""

import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import eivreg
from eivreg._curve.model import CURVE
from eivreg._linear.family import LINEAR
from eivreg._nonlinear.glm.model import GLM_FAMILY

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in text_of(p)], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in EXAMPLE.findall(text_of(page)):
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed == shown
    pyplot.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", text_of(page)):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_has_every_public_name_with_its_arguments():
    reference = text_of(ROOT / "docs/api.md")
    calls = re.findall(r"`(?:\w+\.)?(\w+)\((.*?)\)`", reference)
    listed = {(name, *re.findall(r"(?:^|, )\**([a-z_]\w*)", given)) for name, given in calls}
    public = [(name, getattr(eivreg, name)) for name in eivreg.__all__]
    for _, owner in list(public):
        ours = [each for each in getattr(owner, "__mro__", ()) if "eivreg" in each.__module__]
        names = owner.__all__ if inspect.ismodule(owner) else [n for c in ours for n in vars(c)]
        public += [(name, getattr(owner, name)) for name in names if not name.startswith("_")]
    for name, value in public:
        assert re.search(rf"[`.]{name}\b", reference), name
        if inspect.isroutine(value):
            arguments = [each for each in inspect.signature(value).parameters if each != "self"]
            assert (name, *arguments) in listed
    for method in (*LINEAR.methods, *GLM_FAMILY.methods, *CURVE.methods):
        for name in (method.name, *method.aliases, *method.option_names):
            assert f"`{name}`" in reference
