"""Every public function, class and method describes its arguments, its result with its shape, and what it raises."""

import ast
import builtins
import dataclasses
import doctest
import enum
import functools
import inspect
import re

import pytest

from tests.test_public_surface import exports

# These have an example.
MAIN = """
    CompetingRisks Exponential KoziolGreen Marginal Parametric Posterior Rayleigh Series Stats Status Weibull
    Posterior.predictive SweepResult.table bayes_risk compare elicit estimate fisher_information grid mcmc performance
    posterior read save_prior simulate simulate_records sweep designs.TypeII empirical.gamma empirical.npmle
    examples.load losses.Linex plan.demonstration plan.smallest priors.Gamma targets.Reliability
""".split()  # noqa: SIM905
# Every other function has a "Raises" section. These take any value, and give NaN for one outside their domain.
NEVER_RAISES = re.compile(r"special\.|extending\.(hyperparameter|static|vector)$")
CHECKS = re.compile(r"^\s*raise (?!NotImplementedError)|\bchecks\.(?!all_of)\w+\(", re.MULTILINE)
SHAPE = re.compile(r"shape|scalar|\baxis\b|\baxes\b", re.IGNORECASE)


def members(kind):
    """The public methods and properties that a class defines, or inherits from this package."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("jaxcensor") for name in vars(base)}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property | functools.cached_property):
            yield name, member
        elif inspect.isroutine(member):
            yield name, getattr(kind, name)


def function_of(value):
    return inspect.unwrap(getattr(value, "fget", None) or getattr(value, "func", value))


def documented():
    """Each public thing that has a signature or is a property, once, under the name of its first public base."""
    found = {}
    for name, value in sorted(exports(), key=lambda pair: len(getattr(pair[1], "__mro__", ()))):
        if not name.startswith("jc.typing.") and (inspect.isclass(value) or inspect.isroutine(value)):
            for path, each in [("", value), *(members(value) if inspect.isclass(value) else ())]:
                found.setdefault(function_of(each), (f"{name[3:]}.{path}".rstrip("."), each))
    return [pytest.param(*pair, id=f"{key.__module__.partition('.')[2]}:{pair[0]}") for key, pair in found.items()]


def section(value, *titles):
    """The text under the given headings of a docstring. A method with none of its own has its base's."""
    pattern = rf"^(?:{'|'.join(titles)}):\n((?: {{4}}.*\n|\n)+)"
    return "".join(re.findall(pattern, (inspect.getdoc(value) or "") + "\n", re.MULTILINE))


def arguments(value):
    if inspect.isclass(value) and not (dataclasses.is_dataclass(value) or inspect.isfunction(value.__init__)):
        return []
    if isinstance(value, enum.EnumType) or getattr(value, "_is_protocol", False) or not callable(value):
        return []
    every = inspect.signature(value).parameters.values()
    return [each for each in every if each.name != "self" and not each.name.startswith("_")]


def undefined_names(text):
    """What an example uses but does not import or define. A doctest finds these in its module, and a user does not."""
    tree = ast.parse("".join(example.source for example in doctest.DocTestParser().get_examples(text)))
    used, defined = set(), set(dir(builtins))
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else defined).add(node.id)
        else:
            defined |= {getattr(node, field, None) for field in ("name", "asname", "arg")}
    return sorted(used - defined)


def faults(name, value):
    text = value.__doc__ if inspect.isclass(value) else inspect.getdoc(value)
    if not text or text.startswith(name.rpartition(".")[2] + "("):
        yield "has no docstring"
        return
    described = set(re.findall(r"^ {4}\**(\w+): \S", section(value, "Args", "Attributes"), re.MULTILINE))
    names = {each.name for each in arguments(value)}
    yield from (f"does not describe {each}" for each in sorted(names - described))
    stale = sorted(each for each in described - names if not hasattr(value, each))
    yield from (f"describes {each}, which it does not take" for each in stale)
    for each in arguments(value):
        if each.annotation in ("Any", each.empty) and each.kind != each.VAR_KEYWORD:
            yield f"gives no real type for {each.name}"
        elif not isinstance(each.annotation, str) and "jaxcensor._" in str(each):
            yield f"shows a private path in the type of {each.name}"
    if name in MAIN and ">>>" not in section(value, "Example"):
        yield "has no example"
    yield from (f"has an example that does not define {each}" for each in undefined_names(text))
    if not inspect.isclass(value):
        yield from faults_of_result(name, value, text)


def faults_of_result(name, value, text):
    function = function_of(value)
    result = str(function.__annotations__["return"])
    returns = section(value, "Returns", "Yields") if callable(value) else text
    if result != "None" and not returns:
        yield "does not say what it returns"
    elif re.search("Array|ndarray|Parameters", result) and not SHAPE.search(returns):
        yield "does not give the shape of its result"
    if ":" in re.sub("``.*?``", "", returns.partition("\n")[0]):
        yield "has a colon in the first line of its result, and the site takes what precedes it for a type"
    if result == "Any" and not NEVER_RAISES.match(name):
        yield "gives no real type for its result"
    is_method = "." in function.__qualname__
    may_raise = CHECKS.search(inspect.getsource(function)) if is_method else not NEVER_RAISES.match(name)
    if may_raise and not section(value, "Raises"):
        yield "does not say what it raises"


@pytest.mark.parametrize(("name", "value"), documented())
def test_the_docstring_is_complete(name, value):
    assert list(faults(name, value)) == []


def test_the_main_names_are_public():
    assert set(MAIN) <= {case.values[0] for case in documented()}


def test_an_incomplete_docstring_is_caught():
    def estimate(model: "Any", level: "float") -> "Array":  # noqa: F821
        """An estimate.

        Args:
            model: The model.
            prior: The prior.

        Returns:
            The estimate.
        """

    estimate.__qualname__ = "estimate"
    assert list(faults("estimate", estimate)) == [
        "does not describe level",
        "describes prior, which it does not take",
        "gives no real type for model",
        "has no example",
        "does not give the shape of its result",
        "does not say what it raises",
    ]
