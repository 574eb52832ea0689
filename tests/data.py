"""Simulated rows and offline answers that several test files share."""

import numpy as np
import statsmodels.api as sm

LOSSES = ("linear", "logistic", "poisson", "quantile")

# Every loss, method and covariance that may be paired, and the settings that change the state.
VARIANTS = {
    **{
        f"{loss}-{method}-{covariance}": {"loss": loss, "method": method, "covariance": covariance}
        for loss in LOSSES
        for method, covariances in (
            ("newton", ("batch-means", "plug-in")),
            ("asgd", ("batch-means", "overlapping", "plug-in", "random-scaling")),
        )
        for covariance in covariances
        if (loss, method, covariance) != ("quantile", "asgd", "plug-in")
    },
    **{f"{loss}-half-life": {"loss": loss, "half_life": 400} for loss in LOSSES},
    "no-intercept": {"intercept": False},
    "diagonal": {"method": "asgd", "diagonal": True},
    "frozen": {"stop": "width", "tolerance": 0.06, "freeze": True},
}
for settings in VARIANTS.values():
    if (settings.get("loss"), settings.get("method")) == ("poisson", "asgd"):
        settings["step"] = 0.05


def targets(rng, loss, predictor):
    if loss == "logistic":
        return (rng.random(len(predictor)) < 1 / (1 + np.exp(-predictor))).astype(float)
    if loss == "poisson":
        return rng.poisson(np.exp(predictor)).astype(float)
    return predictor + rng.normal(size=len(predictor))


def rows(loss="linear", n=3000, d=3, seed=0):
    """The true coefficients are 0.2 for the intercept and `slopes(d)`."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    return X, targets(rng, loss, 0.2 + X @ slopes(d))


def slopes(d):
    return np.linspace(-0.5, 0.5, d)


def offline(loss, X, y):
    """statsmodels' fit, with robust standard errors."""
    design = np.column_stack([np.ones(len(y)), X])
    if loss == "linear":
        return sm.OLS(y, design).fit(cov_type="HC0")
    if loss == "quantile":
        return sm.QuantReg(y, design).fit(q=0.5)
    family = sm.families.Binomial() if loss == "logistic" else sm.families.Poisson()
    return sm.GLM(y, design, family=family).fit(cov_type="HC0")
