"""Imports point one way, private names stay private, and only the tables know the kinds."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

import stanbdctm
from stanbdctm.families.catalogue import FAMILIES
from stanbdctm.families.parts import PARTS
from stanbdctm.terms.bases import BASES
from stanbdctm.terms.kinds import KINDS

ROOT = Path(stanbdctm.__file__).parent
LAYERS = [
    *("version", "errors", "arrays", "arguments", "data", "datasets", "formula", "priors", "terms"),
    *("families", "design", "stan", "engines", "posterior", "checks", "sampling", "records"),
    *("imputed", "storage", "estimates", "describe", "plots", "report", "fit", "model"),
    *("comparison", "search", "", "cli", "__main__"),
]
"""From the bottom up. "" is the package's own `__init__`."""

TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


def imports(tree):
    """Each module that is imported, anywhere in the file, with the name taken from it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield (inner, "") if inner in TREES else (node.module, alias.name)


def layer(module):
    return LAYERS.index([*module.split("."), ""][1])


def foreign_private_names(tree):
    """Private attributes of anything but `self` that the module does not itself define."""
    own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    own |= {
        node.target.id
        for node in ast.walk(tree)
        if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name)
    }
    found = {name for _, name in imports(tree) if re.match("_[^_]", name)}
    for node in ast.walk(tree):
        private = isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)
        if private and getattr(node.value, "id", "") not in ("self", "cls"):
            found |= {node.attr} - own
    return found


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_imports_none_above_it(name):
    own = [module for module in TREES if LAYERS[layer(module)] == name]
    assert own
    upward = [(m, other) for m in own for other, _ in imports(TREES[m]) if layer(other) > layer(m)]
    assert upward == []


def test_there_is_no_circle_of_imports():
    graph = {module: {other for other, _ in imports(tree)} for module, tree in TREES.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_no_two_modules_or_classes_share_a_name():
    modules = [path.stem for path in ROOT.rglob("*.py") if path.stem != "__init__"]
    classes = [n.name for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef)]
    assert [name for name, count in Counter(modules + classes).items() if count > 1] == []


def test_no_module_reads_anothers_private_names():
    found = {module: foreign_private_names(tree) for module, tree in TREES.items()}
    # patsy offers no other way to the knots that it placed.
    found["stanbdctm.formula.expression"] -= {"_all_knots", "_degree", "_constraints"}
    assert {module: names for module, names in found.items() if names} == {}


def test_private_names_are_found():
    code = "from stanbdctm.fit import _a\ndef f(self, fit): return self._b, fit._c"
    assert foreign_private_names(ast.parse(code)) == {"_a", "_c"}


def test_no_module_outside_the_design_knows_a_kind_a_family_or_a_basis():
    families = [family for own in FAMILIES.values() for family in own.values()]
    names = {kind.__name__ for kind in (*KINDS.values(), *BASES.values(), *families, *PARTS)}
    homes = ("stanbdctm.terms", "stanbdctm.families", "stanbdctm.design", "stanbdctm.stan.plain")
    knowing = [
        module
        for module, tree in TREES.items()
        if not module.startswith(homes)
        and (
            names & {name for _, name in imports(tree)}
            or re.search(r"\.family (==|!=|in |is )", ast.unparse(tree).replace("prior.family", ""))
        )
    ]
    assert knowing == []


PART_NAMES = "|".join(["hurdle", *(part.argument for part in PARTS if part.argument != "heaps")])
ASKS_FOR_A_PART = re.compile(
    rf"\b(_?spec|design)\.({PART_NAMES})\b|\bhas_({PART_NAMES})\b"
    rf"|\.(zeros|argument) *(==|!=|in )|['\"]({PART_NAMES})['\"] (not )?in "
)
MAY_NAME_PARTS = (
    *("families/", "design/specification.py", "design/learn.py", "storage/fits.py"),
    *("checks/advice.py", "search/"),
    *("stan_templates/parts/", "stan_templates/families/", "stan_templates/baselines/"),
    "stan_templates/plain/families/",
)
"""Their homes, where the arguments are read and checked, and what proposes other arguments."""


def test_no_other_file_asks_which_parts_a_model_has():
    templates = ROOT.parent / "stan_templates"
    texts = {
        **{
            p.relative_to(ROOT): ast.unparse(ast.parse(p.read_text("utf-8")))
            for p in ROOT.rglob("*.py")
        },
        **{p.relative_to(ROOT.parent): p.read_text("utf-8") for p in templates.rglob("*.jinja")},
    }
    asking = {
        path.as_posix(): found[0]
        for path, text in texts.items()
        if not path.as_posix().startswith(MAY_NAME_PARTS)
        and (found := ASKS_FOR_A_PART.search(text))
    }
    assert asking == {}


@pytest.mark.parametrize(
    "code",
    [
        "if design.spec.truncate:",
        "{{ 'x' if p.design.zero }}",
        "design.has_hurdle",
        "design.zeros == 'hurdle'",
        '"zero" in p.setting.predictors',
    ],
)
def test_such_a_question_is_seen(code):
    assert ASKS_FOR_A_PART.search(code)
