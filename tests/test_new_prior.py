"""One small class and its export make a prior that works everywhere. SciPy has its posterior in closed form."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor._cli.main import main
from tests.assertions import assert_close

pytestmark = pytest.mark.slow

MODEL, PRIOR, DESIGN = jc.Exponential(), jc.priors.InverseGaussian(2.0, 6.0), jc.designs.TypeII(10, 4)
LAW = stats.invgauss(2 / 6, scale=6)


def exact(failures, exposure):
    decay = 6 / 2**2 + 2 * exposure
    return stats.geninvgauss(failures - 0.5, np.sqrt(decay * 6), scale=np.sqrt(6 / decay))


def test_fit(tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text("failures,exposure\n4,3\n")
    jc.save_prior(PRIOR, saved := tmp_path / "prior.json")
    for prior in ("inverse-gaussian(2, 6)", saved):
        assert main(["fit", str(path), "--prior", str(prior), "--format", "json"]) == 0
        row = json.loads(capsys.readouterr().out)[0]
        assert_close([row["mean"], row["std"]], [exact(4, 3).mean(), exact(4, 3).std()], 1e-9)
        assert_close(exact(4, 3).cdf([row["lower"], row["upper"]]), [0.025, 0.975], 1e-7)
    assert_close(PRIOR.log_prob([0.1, 7.0]), LAW.logpdf([0.1, 7.0]), 1e-12)


@pytest.mark.exhaustive
def test_sweep_and_risk():
    study = {"truth": PRIOR, "priors": PRIOR, "designs": DESIGN, "measures": ["mse", "coverage"]}
    table = jc.sweep(jax.random.key(0), MODEL, replicates=40_000, **study).to_dict()
    assert (np.abs(table["value"] - [jc.bayes_risk(MODEL, PRIOR, DESIGN), 0.95]) < 4 * table["mcse"]).all()


@pytest.mark.exhaustive
def test_elicit():
    stated = [jc.beliefs.Quantile("mean_life", p, 1 / LAW.isf(p)) for p in (0.1, 0.8)]
    fit = jc.elicit(MODEL, jc.priors.InverseGaussian, stated)
    assert_close([fit.prior.mean, fit.prior.shape, fit.status], [2, 6, jc.Status.OK], 1e-6)


@pytest.mark.exhaustive
def test_mcmc():
    chains = jc.mcmc(jax.random.key(0), MODEL, PRIOR, jc.Stats(4, 3.0))
    assert abs(chains.marginal("rate").mean() - exact(4, 3).mean()) < 4 * chains.mcse("rate")
