"""Large samples: the limits of risks and variances, normal intervals and bands, and the cost of a wrong prior."""

from jaxcensor._analyses.normal_limits import band, covariance, interval, reliability_process, variance
from jaxcensor._analyses.risk.limits import deficiency, risk_limit

__all__ = ["band", "covariance", "deficiency", "interval", "reliability_process", "risk_limit", "variance"]
