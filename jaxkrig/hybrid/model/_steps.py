"""The steps on the host between a model's public methods and its compiled programs."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int, Real

from ...core import (
    Prediction,
    check_covariates,
    check_rows,
    check_sites,
    made_by,
    report,
)
from ...core.runtime import (
    check_memory,
    compiled,
    constant,
    crop,
    known,
    on_host,
    pad,
    round_up,
)
from ...observation import (
    Scale,
    Screen,
    check_domain,
    warn_of_findings,
)
from .._data import Count, Panel
from .._structure import AbstractStructure, Observations, Posterior, Targets
from ..mean import Covariates
from ..space import BANDS
from . import _programs as programs
from ._extremes import add_at_sites, add_nearby, find_extremes
from ._newcomers import admit
from ._readings import (
    excess_noise,
    observations,
    pad_covariates,
    padded_newcomers,
    parted_in_time,
)

T = TypeVar("T")
S = TypeVar("S", bound="HybridSteps")
GivenCovariates = Real[ArrayLike, "#time #place covariate"] | None
GivenRows = Int[ArrayLike, " row"] | Sequence[int] | None
GivenPlaces = Real[ArrayLike, "place dim"]

MOST_NEW_SITES = 200  # each time costs their cube


class HybridSteps(programs.HybridState):
    """Checks and pads what is asked, runs the programs, and joins and crops their results."""

    @property
    def _length(self) -> int:
        """The rows of the data that the posterior holds. Any later ones are empty."""
        return len(self._y) - (0 if self._empty_rows is None else len(self._empty_rows))

    @property
    def _site_count(self) -> int:
        return self._y.shape[1] + (0 if self._newcomers is None else len(self._newcomers.sites))

    def _horizons(self, rows: ArrayLike) -> list[int]:
        """How many steps each row lies past the last value, or 0 if it does not."""
        return np.maximum(np.asarray(rows) - self._length + 1, 0).tolist()

    def _conditioned(
        self: S,
        y: Panel,
        length: int,
        sites: Targets,
        covariates: GivenCovariates,
        start: ArrayLike | None,
        errors: Panel | None,
    ) -> S:
        """The model of checked data at these `sites`, whose rows past `length` are empty."""
        check_domain(y, asked := self._scale.asked)
        if start is None and self._structure.design.waves and not self._one_cycle:
            raise ValueError(
                "The model has a seasonal cycle, so it must know when `y` begins. Pass `start=`, "
                "the number of steps after the first time that was fitted."
            )
        z, empty = parted_in_time(self._check_covariates(covariates, *y.shape), length, len(y))
        (z, new_z), (y, new_y) = self._parted(z), self._parted(y, shared=False)
        screen = self._screen.again(y, asked, self._y)
        screen.warn()
        trusted, offset = crop(screen.cleaned(y, asked), [length]), 0 if start is None else start
        if errors is not None:
            errors = excess_noise(crop(errors, trusted.shape), self._noise)
        given = observations(trusted, z, offset, len(self._order), self._structure.large, errors)
        if start is None and self._structure.design.waves:
            phase = _phase(self._structure, constant(given), self._scale, self._order)
            given = given._replace(start=phase)
        learned = self._structure, given, self._scale, self._order
        posterior, status = _condition(*learned, self.status)
        if not known(np.equal, status, self.status):
            report(status)
        model = dataclasses.replace(
            self,
            status=status,
            _y=y,
            _posterior=posterior,
            _screen=screen,
            _calibrations={task: x.within(screen.bounds) for task, x in self._calibrations.items()},
            _newcomers=None,
            _empty_rows=empty,
        )._with_extremes()
        return model._admitting(crop(new_y, [length]), sites, new_z) if new_y.shape[1] else model

    def _with_extremes(self: S) -> S:
        """The model with the own parts of the sites whose readings no neighbour bears out."""
        given = self._structure, self._posterior, self._scale, self._order
        found = find_extremes(*given, crop(self._y, [self._length]), self._screen)
        return dataclasses.replace(self, _extremes=found)

    def _with_nearby(self, found: Prediction, rows: Array | None, targets: Targets) -> Prediction:
        if self._extremes is None:
            return found
        asked = jax.device_put(np.arange(len(found.mean))) if rows is None else rows
        network = self._structure.ensemble.network
        return add_nearby(self._extremes, found, self._screen.bounds, asked, network, targets)

    def _with_own(self, found: Prediction, rows: np.ndarray) -> Prediction:
        if self._extremes is None:
            return found
        return add_at_sites(self._extremes, found, self._screen.bounds, jax.device_put(rows))

    def _forecast(
        self, first: int, last: int, targets: Targets | None, z: Covariates
    ) -> Prediction:
        """The times that lie more than `first` and up to `last` steps past the last value."""
        model, steps, count = self._padded(), last - first, self._y.shape[1]
        horizon, rows = (
            jax.device_put(np.arange(first, last) + 1),
            self._length + np.arange(first, last),
        )
        if targets is not None:
            found = programs.forecast(model, last, horizon, targets, z, False)
            return self._with_nearby(found, jax.device_put(rows), targets)
        z, added = self._parted(z)
        z = pad_covariates(z, steps, len(self._order))
        found = programs.forecast(model, last, horizon, None, z, self._has_all_sites())
        found = cropped(self._with_own(found, rows), (steps, count))
        if (new := model._newcomers) is None:
            return found
        added = pad_covariates(added, steps, len(new.sites))
        found = joined([found, programs.forecast_newcomers(model, new, last, horizon, added)], 1)
        return cropped(found, (steps, self._site_count))

    def _admitting(self: S, y: Float[Array, "time new"], sites: Targets, z: Covariates) -> S:
        """The model with the values `y` of sites that opened after the fit: the last of `sites`."""
        (count, new), times = self._y.shape[1:] + y.shape[1:], len(self._posterior.volatility)
        if new > MOST_NEW_SITES:
            raise ValueError(
                f"At most {MOST_NEW_SITES} sites can join a fit, not {new}. Fit again."
            )
        check_memory(64.0 * count * new * len(BANDS), f"Adding {new} sites", "Fit again with them")
        robust, size = self._screen.near is not None, padded_newcomers(new, self._structure.large)
        places = pad(on_host(lambda _, x: x[count:], sites), [size])
        data = pad(y, [times, size], np.nan), places, pad_covariates(z, times, size)
        found = admit(
            self._structure, self._posterior, self._scale, self._screen.bounds, *data, robust
        )
        found = found.resized(new)
        warn_of_findings(found.reasons, first=count)
        return dataclasses.replace(self, _newcomers=found)

    def _parted(self, x: Array, shared: bool = True) -> list[Array]:
        """The columns of the fitted sites, and the rest. One column may be `shared` by all."""
        if shared and x.shape[1] == 1:
            return [x, x]
        if x.shape[1] == (count := self._y.shape[1]):
            return [x, jax.device_put(np.zeros((len(x), 0), x.dtype))]
        return on_host(lambda _, x: [x[:, :count], x[:, count:]], x)

    def _fill(self, shift: Panel | float, factor: Panel | float) -> Prediction:
        """The filled data, with a `shift` of the estimates and a `factor` on their variances."""
        model, length = self._padded(), self._length
        found = programs.fill(model, shift, factor, self._has_all_sites())
        found = cropped(
            self._with_own(found, np.arange(len(found.mean))), (length, self._y.shape[1])
        )
        if (new := model._newcomers) is not None:
            found = joined([found, cropped(programs.fill_newcomers(model, new), (length,))], 1)
            found = cropped(found, (length, self._site_count))
        if (z := self._empty_rows) is None:
            return made_by("fill", found)
        found = joined([found, self._forecast(0, len(z), None, z)], 0)
        return made_by("fill", found, self._horizons(np.arange(len(self._y))))

    def _padded(self: S) -> S:
        """A copy with all arrays padded, so that programs do not depend on the data's size."""
        shape, screen, new = self._posterior.anomalies.shape[::-1], self._screen, self._newcomers
        units = pad(screen.shift, shape[1:], 0.0), pad(screen.gain, shape[1:], 1.0)
        y, reasons = (crop(x, [self._length]) for x in (self._y, screen.reasons))
        return dataclasses.replace(
            self,
            _y=pad(y, shape, np.nan),
            _screen=Screen(screen.bounds, None, *units, pad(reasons, shape, 0.0), False),
            _newcomers=new and new.resized(padded_newcomers(len(new.sites), self._structure.large)),
            _extremes=None,
            _empty_rows=None,
            _noise=None if self._noise is None else pad(self._noise, shape[1:], np.nan),
        )

    def _has_all_sites(self) -> bool:
        """Whether it is known that no site must be kriged for want of data."""
        return known(
            lambda present: present.sum() == self._y.shape[1], self._structure.sites.present
        )

    def _check_request(
        self, new_sites: GivenPlaces, covariates: GivenCovariates, times: GivenRows, future: bool
    ) -> tuple[int, Targets, Array, Int[Array, " padded"] | None, int]:
        """How many times are asked for; the targets, covariates and rows, padded in time; and how
        many steps those reach past the last value. With `future`, rows may lie past the data.
        """
        targets, reach = self._check_sites(new_sites, "new_sites"), len(self._y)
        times = np.arange(reach) if times is None and reach > self._length else times
        rows = check_rows(times, reach, future)
        count, size = len(self._y if rows is None else rows), len(self._posterior.volatility)
        if rows is not None:
            reach = reach if isinstance(rows, Tracer) else int(np.max(np.asarray(rows))) + 1
            rows = pad(rows, [size := round_up(count, least=1, step=1, per_doubling=2)])
        z = self._check_covariates(covariates, count, len(targets))
        return count, targets, pad_covariates(z, size), rows, max(reach - self._length, 0)

    def _check_sites(self, sites: ArrayLike, name: str) -> Targets:
        fitted = self._structure.sites
        return check_sites(sites, fitted.metric, name, fitted.coordinates.shape[1])

    def _check_covariates(self, covariates: ArrayLike | None, *shape: int) -> Covariates:
        return check_covariates(covariates, shape, self._y, len(self._structure.design.centre))


def cropped(prediction: Prediction, sizes: tuple[int, ...]) -> Prediction:
    return Prediction(*(crop(x, sizes) for x in prediction))


def joined(trees: Iterable[T], axis: int) -> T:
    """Trees of arrays, concatenated along an axis."""
    return jax.tree.map(functools.partial(on_host, lambda xp, *x: xp.concatenate(x, axis)), *trees)


@compiled(in_parts=True)
def _condition(
    structure: AbstractStructure, given: Observations, scale: Scale, order: Array, status: Count
) -> tuple[Posterior, Count]:
    return structure.condition(given, scale, order, status)


_phase = compiled(AbstractStructure.phase, effort="least")
