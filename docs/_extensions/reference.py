"""The API reference: a page for each public module and for each topic of the top level, made from the docstrings."""

import contextlib
import dataclasses
import enum
import functools
import inspect
import io
import os
import re
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.errors import ExtensionError
from sphinx.util.nodes import make_refnode

import jaxcensor
from jaxcensor._cli.main import COMMANDS, build_parser

FOLDER = "api"
# A bare word in lower case is more often an argument than a function, and a single capital a symbol.
_PUBLIC_NAME = r"(?:jc\.|jaxcensor\.|(?=[A-Z]\w|\w+\.))([\w.]+)(\(.*\))?"
TOPICS = {
    "Posteriors": "posterior Posterior Marginal Summary estimate Estimate compare Comparison Status "
    "KoziolGreenPosterior",
    "Models": "Exponential Rayleigh Weibull GeneralizedGamma KoziolGreen CompetingRisks Parametric Series Model",
    "Data": "read LifeData Stats Records simulate simulate_records",
    "Sweeps": "sweep grid SweepResult PaperTable load_sweep",
    "Risk": "bayes_risk relative_risk MonteCarloRisk performance Performance sampling_distribution "
    "SamplingDistribution",
    "Elicitation": "elicit Elicitation worth conflict Conflict sensitivity linear_pool robust_mixture save_prior "
    "load_prior",
    "Sampling and information": "mcmc Chains to_numpyro fisher_information MonteCarloInformation observed_information",
}
# jaxcensor.typing is not among these. Its aliases have no docstrings, so reference.md describes them.
MODULES = [module for name in jaxcensor.__all__ if inspect.ismodule(module := getattr(jaxcensor, name))]


@functools.cache
def public_objects() -> dict[str, Any]:
    """Everything that the reference documents, by its full name and in the order of its pages."""
    top = {f"jaxcensor.{name}": getattr(jaxcensor, name) for names in TOPICS.values() for name in names.split()}
    return top | {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}


def home_of(base: type) -> str:
    """The public class that shows the members of a base: the base itself, or else the first that derives from it."""
    heirs = [name for name, value in public_objects().items() if base in getattr(value, "__mro__", ())]
    return min(heirs, key=lambda name: public_objects()[name] is not base)


def described(base: type) -> list[str]:
    """The public methods and properties to which a class gives a docstring."""
    is_member = lambda value: inspect.isroutine(value) or isinstance(value, property)
    return [name for name, value in vars(base).items() if name[0] != "_" and is_member(value) and value.__doc__]


def class_entry(name: str, kind: type) -> str:
    """A class with its own members, and links to those that are shown under another class."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("jaxcensor")]
    public = next((base for base in bases[1:] if base in public_objects().values()), None)
    inherited = public.__mro__ if public else ()
    homes = {each: home_of(base) for base in reversed(bases) if base not in inherited for each in described(base)}
    order = dict.fromkeys(each for base in bases for each in described(base) if each in homes)
    own = [each for each in order if public_objects()[homes[each]] is kind]
    links = [f":obj:`~{homes[each]}.{each}`" for each in order if each not in own]
    if public and public is not jaxcensor.extending.Pytree:
        links.append(f"{'and ' * bool(links)}the methods of :class:`~{home_of(public)}`")
    lines = [f"It also has {', '.join(links)}."] if links else []
    lines += [f".. auto{'method' if inspect.isfunction(getattr(kind, each)) else 'property'}:: {each}" for each in own]
    # An enumeration is not built by its users, and its signature is the metaclass's.
    return f".. autoclass:: {name}{'()' * issubclass(kind, enum.Enum)}\n" + "".join(f"\n   {x}\n" for x in lines)


def entry(name: str, value: Any) -> str:
    if inspect.isclass(value):
        return class_entry(name, value)
    if inspect.isroutine(value):
        return f".. autofunction:: {name}\n"
    if isinstance(value, jaxcensor.Model):
        return f".. data:: {name}\n\n{textwrap.indent(inspect.getdoc(value) or '', '   ')}\n"
    return f".. autodata:: {name}\n   :no-value:\n"


def page(title: str, module: ModuleType, names: list[str]) -> str:
    top = f".. currentmodule:: {module.__name__}" if module is jaxcensor else f".. automodule:: {module.__name__}"
    entries = (entry(name, getattr(module, name)) for name in names)
    return "\n".join([f"{title}\n{'=' * len(title)}\n", f"{top}\n", *entries])


def help_of(command: str) -> str:
    os.environ["COLUMNS"] = "84"
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        build_parser(command).parse_args([command, "--help"])
    return printed.getvalue()


def command_line_page() -> str:
    helps = {command: textwrap.indent(help_of(command), "   ") for command in COMMANDS}
    sections = (f"{name}\n{'-' * len(name)}\n\n.. code-block:: text\n\n{text}" for name, text in helps.items())
    return "\n".join(["Command line\n============\n", *sections])


def pages() -> Iterator[tuple[str, str]]:
    """The file name and the text of each page."""
    top = (name for name in jaxcensor.__all__ if not inspect.ismodule(getattr(jaxcensor, name)))
    if missing := [name for name in top if f"jaxcensor.{name}" not in public_objects()]:
        raise ExtensionError(f"add {', '.join(missing)} to TOPICS in {__file__}")
    for title, names in TOPICS.items():
        yield title.lower().replace(" ", "-"), page(title, jaxcensor, names.split())
    for module in MODULES:
        functions_first = sorted(module.__all__, key=lambda name: inspect.isclass(getattr(module, name)))
        yield module.__name__, page(module.__name__, module, functions_first)
    yield "command-line", command_line_page()


def write_pages(app: Sphinx) -> None:
    shutil.rmtree(folder := Path(app.srcdir, FOLDER), ignore_errors=True)
    folder.mkdir()
    for name, text in pages():
        (folder / f"{name}.rst").write_text(text)


def list_pages(app: Sphinx, docname: str, source: list[str]) -> None:
    """Put the list of pages before the first section of reference.md."""
    if docname == "reference":
        names = "".join(f"{FOLDER}/{name}\n" for name, _ in pages())
        source[0] = source[0].replace("\n## ", f"\n```{{toctree}}\n:maxdepth: 1\n\n{names}```\n\n## ", 1)


def signature_as_written(
    app: Sphinx, what: str, name: str, value: Any, options: Any, *found: str | None
) -> tuple[str, str | None] | None:
    """Show annotations as ``help()`` does. Autodoc would spell out each alias."""
    if what not in ("function", "method", "class") or (what == "class" and issubclass(value, enum.Enum | Warning)):
        return None
    signature = inspect.signature(value)
    arguments = [
        each.replace(annotation=_Verbatim(each.annotation)) if isinstance(each.annotation, str) else each
        for each in signature.parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    shown = str(inspect.Signature(arguments)).replace(repr(dataclasses.MISSING), "MISSING")
    return shown, None if what == "class" else str(signature.return_annotation)


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)


def link_to(app: Sphinx, docname: str, name: str, label: nodes.Element) -> nodes.reference | None:
    """A link to the entry of a public object, if the name fits one. It may leave out the module."""
    entries = app.env.domains.python_domain.objects
    fitting = [each for each in public_objects() if each.endswith(f".{name}")]
    own = [each for each in fitting if entries[each].docname == docname]
    choices = ([f"jaxcensor.{name}"] if f"jaxcensor.{name}" in entries else []) or own or fitting
    if len(choices) != 1:
        return None
    return make_refnode(app.builder, docname, entries[choices[0]].docname, entries[choices[0]].node_id, label)


def link_type(
    app: Sphinx, env: BuildEnvironment, node: addnodes.pending_xref, label: nodes.Element
) -> nodes.reference | None:
    """Link a name in an annotation."""
    if node["refdomain"] != "py":
        return None
    if node["reftarget"] in jaxcensor.typing.__all__:
        return make_refnode(app.builder, node["refdoc"], "reference", "types", label)
    return link_to(app, node["refdoc"], node["reftarget"], label)


def link_code(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    """Make code in the text, such as ``jc.sweep`` or ``Gamma(2, 1)``, a link to its entry."""
    for literal in list(doctree.findall(nodes.literal)):
        named = re.fullmatch(_PUBLIC_NAME, literal.astext(), re.DOTALL)
        is_plain_text = isinstance(literal.parent, nodes.paragraph)
        if named and is_plain_text and (link := link_to(app, docname, named[1], literal.deepcopy())):
            literal.replace_self(link)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("autodoc-process-signature", signature_as_written)
    app.connect("missing-reference", link_type)
    app.connect("doctree-resolved", link_code)
    return {"parallel_read_safe": True}
