"""A fingerprint changes with whatever a function reads, and with nothing else."""

import collections
import enum
import os
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcensor as jc
from jaxcensor._formats.fingerprint import fingerprint
from jaxcensor._models.general_priors import resolve_prior

SOURCE = """
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcensor as jc

POWER, UNREAD = 1.5, 7
WEIGHTS = np.linspace(0, 1, 5000)
KEY = jax.random.key(11)
WORDS = {"alpha", "beta", "gamma"}


@functools.cache
def cached():
    return 12.0


@jax.jit
def helper(x, offset=0.25):
    return jnp.expm1(x) + offset * cached()


def difference(first, second):
    return first - second


def countdown(n):
    return countdown(n - 1) if n > 0 else 13


@jax.custom_jvp
def smooth(x):
    return x


smooth.defjvp(lambda primals, tangents: (primals[0], 14 * tangents[0]))


@dataclasses.dataclass
class Settings:
    floor: float

    @property
    def twice(self):
        return 2 * self.floor


class Base(jc.losses.Loss):
    def __call__(self, estimate, truth):
        return self.penalty(estimate - truth)


class Quartic(Base):
    size: float

    def penalty(self, error):
        return self.size * error**4


SETTINGS, LOSS = Settings(0.125), Quartic(15.0)
scaled, mapped = functools.partial(jnp.multiply, 16.0), jax.vmap(lambda x: x + 17)


def law(shift, stretch):
    def log_survival(p, t):
        '''The law.'''
        clock = (t * stretch + shift) ** p["shape"]  # a comment
        terms = sum(clock * k for k in range(3))
        extra = difference(first=WEIGHTS[2500], second=POWER) + countdown(2) + jax.random.uniform(KEY) + len(WORDS)
        return -helper(terms) * extra * SETTINGS.twice * LOSS(smooth(t), scaled(mapped(t))) * 0.5

    return log_survival


model = jc.Parametric(
    log_survival=law(0.75, 18), parameters={"shape": "positive"}, targets={"double": lambda p: 2.0 * p["shape"]}
)
"""


def model_of(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return names["model"]


@pytest.fixture(scope="module")
def original():
    return fingerprint(model_of(SOURCE))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("* 0.5", "* 0.5000001"),
        ("-helper(terms) * extra", "-helper(terms) / extra"),
        ("t * stretch + shift", "t * shift + stretch"),
        ("clock * k", "k * k"),
        ("range(3)", "range(4)"),
        ("law(0.75", "law(0.76"),
        ("1.5, 7", "1.6, 7"),
        ("5000)", "5000); WEIGHTS[2500] = 0"),
        ("key(11)", "key(12)"),
        ('"beta"', '"delta"'),
        ("12.0", "12.5"),
        ("jnp.expm1", "jnp.exp"),
        ("offset=0.25", "offset=0.5"),
        ("(first, second):\n    return first - second", "(second, first):\n    return second - first"),
        ("n > 0", "n >= 0"),
        ("else 13", "else 31"),
        ("14 *", "41 *"),
        ("2 * self.floor", "3 * self.floor"),
        ("0.125", "0.126"),
        ("estimate - truth", "truth - estimate"),
        ("error**4", "error**6"),
        ("15.0", "15.5"),
        ("16.0", "16.5"),
        ("jnp.multiply", "jnp.add"),
        ("x + 17", "x + 71"),
        ('"positive"', "(0, 5)"),
        ("2.0 * p", "2.5 * p"),
        (", targets=", ', start={"shape": 2.0}, targets='),
        (", targets=", ", log_density=lambda p, t: -t, targets="),
    ],
)
def test_a_change_is_seen(original, old, new):
    assert SOURCE.count(old) == 1
    assert fingerprint(model_of(SOURCE.replace(old, new))) != original


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("clock", "zeit"),
        ("terms", "a"),
        ("stretch", "a"),
        ("error", "miss"),
        ("lambda p: 2.0 * p[", "lambda params: 2.0 * params["),
        ("helper", "aid"),
        ("POWER", "EXPONENT"),
        ("def law", "\n\nother = 1\n\ndef law"),
        ("a comment", "another"),
        ("'''The law.'''", ""),
        ("-helper(terms) *", "-helper(\n terms\n) *"),
        ("1.5, 7", "1.5, 8"),
    ],
)
def test_what_changes_no_number_is_not(original, old, new):
    assert old in SOURCE
    assert fingerprint(model_of(SOURCE.replace(old, new))) == original


@pytest.mark.slow
def test_a_new_process_agrees(original, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SOURCE + "from jaxcensor._formats.fingerprint import fingerprint\nprint(fingerprint(model))")
    environment = os.environ | {"PYTHONHASHSEED": "5", "JAX_ENABLE_X64": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.check_output([sys.executable, script], env=environment, text=True).strip() == original


def test_use_changes_nothing(original):
    model = model_of(SOURCE)
    assert jax.eval_shape(model.log_survival, {"shape": 1.0}, jnp.ones(2)).shape == (2,)
    assert model.parameters == ("shape",)
    assert fingerprint(model) == original


@pytest.mark.parametrize("body", ["mine.f(x)", "getattr(mine, 'f')(x)", "0\n    from mine import f"])
def test_the_users_module_is_read(monkeypatch, body):
    def with_module(source):
        monkeypatch.setitem(sys.modules, "mine", module := types.ModuleType("mine"))
        exec(source, vars(module))
        return fingerprint(model_of(f"import mine\ndef model(x):\n    y = {body}"))

    assert with_module("f = lambda x: x") == with_module("f = lambda y: y") != with_module("f = lambda x: -x")


def test_an_installed_package_is_known_by_its_source(monkeypatch, tmp_path):
    def with_package(source, place):
        (file := tmp_path / place / "site-packages/theirs.py").parent.mkdir(parents=True)
        file.write_text(source)
        monkeypatch.setitem(sys.modules, "theirs", module := types.ModuleType("theirs"))
        module.__file__ = str(file)
        exec(source, vars(module))
        return fingerprint(module.f)

    same = "def f(x): return x"
    assert with_package(same, "a") == with_package(same, "b") != with_package("def f(x): return -x", "c")


def test_dictionaries_of_priors():
    def of(shape, other="scale"):
        return fingerprint(resolve_prior(jc.parametric.weibull, {"shape": shape, other: jc.priors.Gamma(2, 1)}))

    truncated = lambda low: dist.TruncatedNormal(2.0, 0.5, low=low)
    parts = [truncated(1.0), truncated(1.1), dist.LogNormal(0, 1), dist.LogNormal(0, 2), dist.Gamma(1, 2)]
    assert len({*map(of, parts), of(truncated(1.0), "b10")}) == 6
    assert of(truncated(1.0)) == of(parts[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda x: pd.DataFrame({"name": ["a"], "value": [x]}),
        lambda x: collections.namedtuple("Pair", "first second")(x, np.exp),
        lambda x: collections.defaultdict(list, value=x),
        lambda x: enum.Enum("Level", {"LOW": x}).LOW,
        lambda x: types.SimpleNamespace(value=x),
        lambda x: jax.tree_util.Partial(jnp.add, x),
        lambda x: jax.grad(lambda y: x * y),
        lambda x: jnp.vectorize(lambda y: x * y),
        lambda x: np.polynomial.Polynomial([1, x]),
    ],
)
def test_other_holders_of_a_number(make):
    assert fingerprint(make(1.5)) == fingerprint(make(1.5)) != fingerprint(make(2.5))


def test_what_cannot_be_read_is_refused():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="lock, whose state cannot be read"):
        fingerprint(lambda: lock)
