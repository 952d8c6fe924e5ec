"""Scores on withheld sites, regions or times, for any method."""

import re
from typing import Any

import pandas as pd

from ...core import check_choice, check_count, check_level
from ...core.runtime import counted
from ..models import READING, SCHEMES, Settings, choose, model_class, read_for
from ._folds import FoldPlan, cases
from ._scores import score, with_crps

# Columns that name a borehole. `fit` needs none, but a hole must stay within one fold.
_HOLE = re.compile(
    r"((bore|drill)?[ _]?hole|well|boring|core|profile|bh|dh)[ _]?(id|name|no)?", re.I
)


def cross_validate(
    data: Any,
    scheme: str = "sites",
    folds: int = 5,
    *,
    level: float = 0.9,
    horizon: int = 1,
    seed: int = 0,
    **fit_options: Any,
) -> pd.DataFrame:
    """Fit without each fold of the data in turn, and score the predictions of that fold.

    Every fold is a fresh fit, which sees nothing of what is withheld.

    Args:
        data: A table or an xarray object, as for `fit`.
        scheme: "sites" withholds random sites, and "blocks" compact regions of equally many.
            A survey's readings with one `site` id, or from one hole or well, stay together.
            "future" cuts the second half of the times into folds. Each is forecast from up to 12
            rolling origins, by a model fitted to half the record, up to the fold.
        folds: How many folds.
        level: The probability of the intervals whose cover is reported.
        horizon: For "future", how many steps ahead the scored value lies.
        seed: Seeds the choice of folds, and every fit.
        fit_options: Any other arguments of `fit`, such as `value` and `method`.

    Returns:
        A row for the method and one for "naive", with `rmse`, `mae`, `crps`, `cover` and the
        `count` of values scored. The naive estimate is the mean of the other sites at that
        time or, for the future, the site's latest value; for the methods that take no panel
        it is the mean of all other readings. Several variables have rows of their own. The CRPS is
        that of the distribution that gives the intervals.
    """
    check_choice(scheme, "scheme", SCHEMES)
    check_level(level)
    reading = {name: fit_options.pop(name) for name in READING if name in fit_options}
    method = fit_options.pop("method", None)
    if method is not None and scheme not in model_class(method)._schemes:
        raise ValueError(
            f"A {method} model cannot predict what scheme={scheme!r} withholds. Use "
            'method="hybrid".'
        )
    cls, arranged = choose(data, method, fit_options, **reading)
    holes = [name for name in getattr(data, "columns", ()) if _HOLE.fullmatch(str(name))]
    if (
        cls.method == "field"
        and holes
        and reading.get("site") is None
        and arranged.roles.site not in holes
    ):
        errors = {"measurement_error": arranged.roles.errors}
        arranged = read_for(data, "field", **reading | errors | {"site": holes[0]})
    plan = FoldPlan(scheme, folds, level, check_count(horizon, "horizon", 1), seed)
    settings = Settings.checked(seed, fit_options.pop("dtype", None), fit_options)
    each = cases(arranged, lambda kept: cls._fit(kept, settings._replace(keep_empty=True)), plan)
    done = list(counted(each, "folds", folds))
    truths = [case.truth for case in done]
    ours = [with_crps(case.ours, case.truth, case.crps) for case in done]
    naive = [with_crps(case.naive, case.truth) for case in done]
    rows = {
        (name, variable): score(truths, results, column)
        for column, variable in enumerate(arranged.roles.values)
        for name, results in ((cls.method, ours), ("naive", naive))
    }
    index = pd.MultiIndex.from_tuples(list(rows), names=["method", "variable"])
    table = pd.DataFrame(list(rows.values()), index)
    return table if len(arranged.roles.values) > 1 else table.droplevel("variable")
