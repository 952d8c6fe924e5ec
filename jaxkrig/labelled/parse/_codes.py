"""Detection of missing-value codes such as −9999, and of packed values that were not decoded."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from ...core import warn

Code = float | str
Values = Float[np.ndarray, " value"]

_NINES = (99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_USUAL = np.array(
    [*_NINES, *(-x for x in _NINES), -99, -99.9, -32768, -32767, 32767, 65535], np.float32
)
_HUGE = 0.99e20  # netCDF's and GIS formats' codes run from 1e20 to the largest float
# A value is reported as a code if it lies so many standard deviations beyond the other values: 3
# for a well-known code, 30 for any repeated value, and 300 for a repeated value of a covariate,
# where one extreme site (a capital's population) rightly recurs at every time.
_USUAL_GAP, _REPEATED_GAP, _COVARIATE_GAP = 3, 30, 300
_MOST_CODES = 3  # distinct codes looked for on each side of the data
_SAMPLE = 10_000  # values, from which the range of the rest is first judged


def is_code(column: pd.Series, codes: Sequence[Code]) -> Bool[np.ndarray, " row"]:
    """Which entries are among the user's `codes`, as text or as numbers rounded to float32."""
    if pd.api.types.is_numeric_dtype(column):
        numbers, found = column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
        for code in np.asarray(pd.to_numeric(np.array(codes, object), "coerce"), float):
            found |= np.isclose(numbers, code, rtol=1e-6, atol=0)
        return found
    index, unique = pd.factorize(column)
    text = pd.Series([str(entry).strip() for entry in unique], dtype=object)
    numbers = pd.Series(pd.to_numeric(text.str.replace(",", "."), "coerce"), dtype=float)
    found = text.isin([str(code).strip() for code in codes]).to_numpy() | is_code(numbers, codes)
    return np.append(found, False)[index]


def check_field(field: Float[np.ndarray, "..."], name: object, *, modelled: bool) -> None:
    """Warn of likely missing-value codes in a variable.

    A `modelled` variable, unlike a covariate, is also refused if it is infinite or wholly missing.
    """
    if modelled and np.isinf(field).any():
        raise ValueError(
            f"{name!r} has infinite values. If they mean missing, pass "
            "`missing_values=[numpy.inf, -numpy.inf]`. If they are logarithms of 0, pass the "
            'amounts themselves, with transform="sqrt".'
        )
    if modelled and np.isnan(field).all():
        raise ValueError(f"{name!r} has no values at all. Check the name and how it was read.")
    if codes := find_codes(field, _REPEATED_GAP if modelled else _COVARIATE_GAP):
        listed = ", ".join(f"{code:.7g}" for code in codes)
        warn(
            f"{name!r} holds {listed}, far from its other values. If that means missing, fit with "
            f"`missing_values=[{listed}]`."
        )


def find_codes(field: Float[np.ndarray, "..."], gap: float = np.inf) -> list[float]:
    """The values that look like missing-value codes.

    These are well-known codes outside the range of the other values, and any repeated value more
    than `gap` standard deviations outside it.
    """
    values = field[np.isfinite(field)]
    if not values.size:
        return []
    extremes = np.array([values.min(), values.max()])
    repeated = _repeated_outliers(values, extremes) if np.isfinite(gap) else np.zeros(0)
    if not (repeated.size or is_usual_code(extremes).any()):
        return []
    size = np.abs(values)
    huge = max(_HUGE, 1e6 * size[size < _HUGE].max(initial=0))
    suspect = is_usual_code(values, huge) | np.isin(values, repeated)
    codes, rest = np.unique(values[suspect]), values[~suspect]
    if not rest.size:
        return []
    needed = np.where(is_usual_code(codes, huge), _USUAL_GAP, gap) * rest.std()
    far = np.abs(codes - codes.clip(rest.min(), rest.max())) > needed
    return codes[far][: 2 * _MOST_CODES].tolist()


def _repeated_outliers(values: Values, extremes: Values) -> Values:
    """The most often repeated values that lie outside the bulk by more than the bulk's range."""
    sample = np.random.default_rng(0).choice(values, _SAMPLE) if len(values) > _SAMPLE else values
    bulk = np.unique(sample)[_MOST_CODES:-_MOST_CODES]
    if len(bulk) < 2:
        return np.zeros(0)
    low, high = bulk[0] - np.ptp(bulk), bulk[-1] + np.ptp(bulk)
    if low <= extremes[0] and extremes[1] <= high:
        return np.zeros(0)
    outside, counts = np.unique(values[(values < low) | (values > high)], return_counts=True)
    commonest = np.argsort(-counts)[: 2 * _MOST_CODES]
    return outside[commonest[counts[commonest] > 1]]


def is_usual_code(values: Values, huge: float = _HUGE) -> Bool[np.ndarray, " value"]:
    """Which values are well-known missing-value codes, or at least `huge` in size."""
    single = values.clip(-_HUGE, _HUGE).astype(np.float32)
    return np.isin(single, _USUAL) | (np.abs(values) >= huge)


def warn_if_packed(array: xr.DataArray, codes: Sequence[Code] = ()) -> None:
    """Warn of CF packing or fill attributes that were not applied, unless `codes` mask the fill."""
    attrs, neutral = array.attrs, {"scale_factor": 1, "add_offset": 0}
    pending = [key for key, same in neutral.items() if np.any(attrs.get(key, same) != same)]
    for key in {"_FillValue", "missing_value"} & set(attrs):
        masked = is_code(pd.Series(np.ravel(attrs[key])), codes).all()
        pending += [key] if not masked and np.isin(array.values, attrs[key]).any() else []
    if pending:
        warn(
            f"{array.name!r} still has the attribute {pending[0]}={attrs[pending[0]]}, so its "
            "numbers seem undecoded. Open the file with `mask_and_scale=True`, or apply "
            "`xarray.decode_cf` to its Dataset."
        )
