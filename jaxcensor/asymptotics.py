"""Large-sample approximations, to compare with the exact results or to use where those are costly.

- At fixed parameters, ``variance``, ``covariance`` and ``reliability_process`` give the delta-method variances of
  estimates under a design.
- From data, ``interval`` gives a Wald confidence interval, and ``band`` a simultaneous band for the reliability curve.
- Over a prior, ``risk_limit`` gives the limit of ``n`` times the Bayes risk, and ``deficiency`` the number of
  observations that a wrong prior wastes.
"""

from jaxcensor._analyses.normal_limits import band, covariance, interval, reliability_process, variance
from jaxcensor._analyses.risk.limits import deficiency, risk_limit

__all__ = ["band", "covariance", "deficiency", "interval", "reliability_process", "risk_limit", "variance"]
