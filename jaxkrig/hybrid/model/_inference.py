"""The summary, residuals, trends and kriging weights of a panel, for one variable or several."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ...core import Prediction, as_float, check_level, check_rows
from ...core.runtime import (
    check_memory,
    compiled,
    crop,
    known,
    on_host,
    one_replicate,
    pad,
    round_up,
)
from ...observation import (
    AbstractModel,
    Estimates,
    Residuals,
    Scale,
    reported,
    residuals_of,
    stacked,
)
from .._data import Panel, real_times
from .._structure import AbstractStructure, Posterior
from ..inference import PanelSummary, band_weights, from_other_sites, summarise_panel, trend_of
from ..space import BANDS
from . import _programs as programs

T = TypeVar("T")
Given = ArrayLike | Any
Member = Any  # a `HybridModel`, which inherits from the class below


class AbstractPanelModel(AbstractModel):
    """What `HybridModel` and `JointModel` report alike. The latter adds an axis of variables."""

    @one_replicate
    def summary(self, level: ArrayLike = 0.9, *, references: Sequence[int] = ()) -> PanelSummary:
        """The coefficients and the covariances in space, with intervals.

        A covariate that varies in time gets a slope at each site, by generalised least squares with
        AR(1) errors and no shrinkage. The error of their mean allows for any correlation in space,
        and for what is left in time. One that varies by site alone is regressed on by the sites'
        levels, under their covariance. Sites that opened after the fit are not used.

        Args:
            level: The probability that an interval holds the true value.
            references: The columns of the covariates to hold at zero, such as that of the class
                with which the others are compared.

        Returns:
            A `PanelSummary`.
        """
        return self._each(lambda m: summarise_panel(*_fitted(m), level, references))

    @one_replicate
    def residuals(self, *, key: PRNGKeyArray | None = None) -> Residuals:
        """Each value's residual, when its site's whole series is kriged from the other sites.

        Args:
            key: Draws the PIT of a value on a bound from its range. Without it, it is the middle.

        Returns:
            `Residuals` with the shape of the data.
        """
        y, predicted = stacked(map(_left_out, self._members()))
        found = residuals_of(self._distributions("predict"), y, predicted, key)
        return found if hasattr(self, "members") else jax.tree.map(_only_variable, found)

    @one_replicate
    def trend(
        self,
        new_sites: Given,
        times: Given = None,
        level: ArrayLike = 0.9,
        *,
        covariates: Given = None,
        seasonal: bool = True,
    ) -> Estimates:
        """The least-squares slope in time of new observations at each of some sites.

        Args:
            new_sites: Coordinates with shape (new site, dim).
            times: The rows of the data that make the period; by default all.
            level: The probability that the interval holds the slope of the true values.
            covariates: As for `predict`.
            seasonal: Fits the line beside the harmonics of each cycle that the period holds twice.
                Without them a season has a slope of its own, even over whole years.

        Returns:
            The change on the data's scale for one step, with shape (new site,).
        """
        return self._each(lambda m: _trend(m, new_sites, times, level, covariates, seasonal))

    @one_replicate
    def weights(self, new_sites: Given, *, covariates: Given = None) -> Float[Array, "..."]:
        """The kriging weights on the model's `sites`, for each band of the filled data.

        The bands are the levels, the slopes, the factors, and the slow and the fast remainder.

        Args:
            new_sites: Coordinates with shape (new site, dim).
            covariates: Their values at one time, with shape (1, new site, covariate).

        Returns:
            Weights with shape (new site, band, site), which add up to 1 over the sites.
        """
        return self._each(lambda m: _weights(m, new_sites, covariates))

    def _members(self) -> Sequence[Member]:
        return getattr(self, "members", [self])

    def _each(self, fn: Callable[[Member], T]) -> T:
        return stacked(map(fn, self._members())) if hasattr(self, "members") else fn(self)


def _fitted(model: Member) -> tuple[AbstractStructure, Posterior, Scale, Panel]:
    """The structure, its posterior and scale, and the values that it was given, in its order."""
    trusted = crop(model._screen.cleaned(model._y, model._scale.asked), [model._length])
    y = pad(trusted, model._posterior.anomalies.shape[::-1], np.nan)
    y = on_host(lambda _, y, order: y[:, order], y, model._order)
    return model._structure, model._posterior, model._scale, y


def _only_variable(x: Array) -> Array:
    return on_host(lambda _, x: x[..., 0], x)


def _left_out(model: Member) -> tuple[Panel, Prediction]:
    """The data, and their estimates from other sites. Those of newcomers are the network's."""
    y, new = model._y, model._newcomers
    at_sites, at_new = _from_others(model._padded())

    def joined(fitted: Array, added: Array | None) -> Array:
        parts = [(fitted, y.shape[1])] + ([] if new is None else [(added, len(new.sites))])
        parts = [pad(crop(x, (min(len(y), len(x)), n)), [len(y)], np.nan) for x, n in parts]  # pyright: ignore[reportArgumentType]
        return on_host(lambda xp, *x: xp.concatenate(x, 1), *parts)

    return joined(y, new and new.y), Prediction(*map(joined, at_sites, at_new or (None, None)))


@compiled(effort="least")
def _from_others(model: programs.HybridState) -> tuple[Prediction, Prediction | None]:
    structure, posterior, new = model._structure, model._posterior, model._newcomers

    def moments(kriged: Prediction) -> Prediction:
        real, found = (
            real_times(kriged.mean, posterior.length),
            programs._moments(model, "predict", kriged),
        )
        return Prediction(*(jnp.where(real, x, jnp.nan) for x in found))

    found = from_other_sites(structure, posterior)
    at_sites = moments(Prediction(*(x[:, jnp.argsort(model._order)] for x in found)))
    return at_sites, new and moments(structure.predict(posterior, new.sites, new.covariates))


def _trend(
    model: Member, sites: Given, times: Given, level: ArrayLike, z: Given, seasonal: bool
) -> Estimates:
    level, rows = as_float(check_level(level), "level", model._y), check_rows(times, len(model._y))
    rows = jax.device_put(np.arange(len(model._y))) if rows is None else rows
    if known(lambda rows, length: len(set(rows[rows < length])) < 2, rows, model._posterior.length):
        raise ValueError("A trend needs at least two different `times` within the data.")
    targets, predicted = (
        model._check_sites(sites, "new_sites"),
        model.predict(sites, covariates=z, times=times),
    )
    places = targets, crop(model._check_covariates(z, len(rows), len(targets)), [1])
    size = [round_up(len(rows), least=16, step=1, per_doubling=2)]
    series = programs.error_series(model._padded())
    padded = jax.tree.map(lambda x: pad(x, size), (rows, Prediction(*predicted)))
    options = *jax.device_put((np.array(len(rows)), np.array(bool(seasonal)))), level
    given = *_fitted(model), on_host(lambda _, x: x[0], series)
    return reported(trend_of(*given, places, *padded, options))  # pyright: ignore[reportCallIssue]


def _weights(model: Member, sites: Given, z: Given) -> Float[Array, "place band site"]:
    if model._newcomers is not None:
        raise ValueError(
            "Sites that opened after the fit correct the estimates without kriging weights of "
            "their own. Fit again with them."
        )
    targets, count = model._check_sites(sites, "new_sites"), model._y.shape[1]
    size = 3 * len(targets) * len(BANDS) * count * model._y.itemsize
    check_memory(size, f"Weights at {len(targets):,} sites", "Ask for fewer at a time")
    z = model._check_covariates(z, 1, len(targets))
    found = band_weights(model._structure, model._order, targets, z)  # pyright: ignore[reportArgumentType]
    return reported(crop(found, (*found.shape[:2], count)))
