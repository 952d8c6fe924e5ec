"""How each family is driven by the labelled layer."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from .. import hybrid, latent
from ..core import Prediction
from ._read import Panel

Values = Float[np.ndarray, "time site variable"]
Bounds = tuple[Float[Array, "..."], Float[Array, "..."]]
Covariates = Float[np.ndarray, "#time #site covariate"] | None


class Method:
    """The parts of a family's interface that the others need not share."""

    signature: Callable[..., Any]  # the function whose keywords are the family's options
    extra_options: tuple[str, ...] = ()

    def fit(
        self, panel: Panel, y: Values, sites: Float[np.ndarray, "site dim"], **options: Any
    ) -> Any:
        """The family's fitted module."""
        raise NotImplementedError

    def condition(self, estimator: Any, y: Values, covariates: Covariates, start: int) -> Any:
        """The module on other times, which begin `start` steps after those it was fitted on."""
        return estimator.condition(_one_variable(y), covariates=covariates)

    def interval(self, estimator: Any, prediction: Prediction, level: float, task: str) -> Bounds:
        """The bounds that hold a new observation with probability `level`."""
        half = float(ndtri((1 + level) / 2)) * prediction.variance**0.5
        return prediction.mean - half, prediction.mean + half

    def summary(self, estimator: Any, length_unit: str) -> list[str]:
        """What was learned, in a few lines."""
        raise NotImplementedError

    def check_options(self, options: dict[str, Any]) -> None:
        """Refuse an option that the family does not have."""
        names = list(inspect.signature(type(self).signature).parameters)[2:]
        allowed = sorted({*names, *self.extra_options} - {"key"})
        unknown = sorted(set(options) - set(allowed))
        if unknown:
            raise ValueError(
                f"This method has no option {unknown[0]!r}. Its options are {allowed}."
            )


def _one_variable(y: Values) -> Float[np.ndarray, "time site"]:
    if y.shape[2] > 1:
        raise ValueError("This method models one variable. Name it with `value=`.")
    return y[..., 0]


class _Latent(Method):
    signature = latent.fit
    extra_options = ("tune",)

    def fit(
        self, panel: Panel, y: Values, sites: Float[np.ndarray, "site dim"], **options: Any
    ) -> Any:
        fit = latent.tune if options.pop("tune", False) else latent.fit
        return fit(_one_variable(y), sites, **options)

    def summary(self, estimator: latent.LatentModel, length_unit: str) -> list[str]:
        return [
            f"rank {int(estimator.rank)}, tau {float(estimator.tau):.3g}, "
            f"bandwidth {float(estimator.bandwidth):.3g}{length_unit}"
        ]


class _Hybrid(Method):
    signature = hybrid.fit

    def fit(
        self, panel: Panel, y: Values, sites: Float[np.ndarray, "site dim"], **options: Any
    ) -> Any:
        options.setdefault("periods", panel.clock.seasons)
        return hybrid.fit(_one_variable(y), sites, **options)

    def condition(self, estimator: Any, y: Values, covariates: Covariates, start: int) -> Any:
        return estimator.condition(_one_variable(y), covariates=covariates, start=start)

    def interval(self, estimator: Any, prediction: Prediction, level: float, task: str) -> Bounds:
        return estimator.interval(prediction, level, task=task)

    def summary(self, estimator: hybrid.HybridModel, length_unit: str) -> list[str]:
        shares, flexibility, error = (
            {name: float(x) for name, x in part.items()}
            for part in (estimator.variance_shares, estimator.flexibility, estimator.withheld_error)
        )
        scale = f" of the {estimator.transform}" if estimator.transform else ""
        return [
            f"in time: seasons and covariates explain {shares['mean']:.0%} of the variance, the "
            f"recent past {shares['dynamics']:.0%}",
            f"in space: nonstationary fields count {flexibility['level']:.0%} for site levels, "
            f"{flexibility['fast']:.0%} for anomalies",
            f"withheld RMSE{scale}: {error['predict']:.3g} at new sites, {error['fill']:.3g} in "
            f"gaps, {error['forecast']:.3g} one step ahead",
        ]


METHODS: dict[str, Method] = {"hybrid": _Hybrid(), "latent": _Latent()}
