"""Parsers of single columns: names, numbers, ids, dates and coordinate reference systems."""

from ._calendar import MONTH_NAMES, in_zone, is_dated, period_starts, wall_clock
from ._clock import Clock, read_times
from ._codes import Code, check_field, find_codes, is_code, warn_if_packed
from ._crs import (
    WGS84,
    agreed_crs,
    as_crs,
    converted,
    grid_mapping,
    in_unit,
    is_lon_lat,
    is_rotated,
    metres_in,
    reproject,
    same_crs,
    stated_crs,
    wraps_round,
)
from ._date_parts import (
    IN_ORDER,
    clock_parts,
    date_parts,
    holds_clock_times,
    join_parts,
    month_number,
    part_of,
    time_of_day_from,
)
from ._dates import as_times
from ._ids import decoded, factorize_ids, fold_id, is_blank, tidy_id
from ._names import (
    ANGLES,
    GEOMETRY_Z,
    Catalogue,
    Names,
    as_names,
    bare,
    candidates,
    counterpart,
    find,
    find_time,
    full_times,
    lookup,
    mentions,
    place_names,
    require,
    words,
)
from ._numbers import as_numbers, is_empty, looks_measured, warn_of_lost_thousands
