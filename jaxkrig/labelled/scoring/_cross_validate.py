"""Scores on withheld sites, regions or times, for any method."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from ...core import check_choice, check_count, check_level
from ...core.runtime import counted
from ..models import OBSERVING, READING, SCHEMES, Model, Settings, choose, model_class, read_for
from ..read import LabelledData
from ._folds import FoldPlan, FoldResult, cases
from ._scores import ScoredValues, differences, scores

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
    compare: Any = None,
    predictions: bool = False,
    **fit_options: Any,
) -> Any:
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
        compare: Other methods to score on the same folds: their names, or a dict from a name of
            your own to the arguments of `fit` that differ. An empty list compares only "naive".
        predictions: Whether to return the withheld predictions too.
        fit_options: Any other arguments of `fit`, such as `value` and `method`.

    Returns:
        A row for the method and one for "naive", with `rmse`, `mae`, `crps`, `cover` and the
        `count` of values scored. The naive estimate is the mean of the other sites at that
        time or, for the future, the site's latest value; for the methods that take no panel
        it is the mean of all other readings. Several variables have rows of their own. The CRPS is
        that of the distribution that gives the intervals. Censored values are not scored.

        `rmse_se` and the like are standard errors, which allow for correlation within a site (for
        "blocks", a fold) and within runs of times. With `compare`, `rmse_diff` and the like are a
        row's score less the first row's, on the values that both predicted, with standard errors.

        With `predictions` it is a pair: that table, and one with a row for each method and value,
        which has its labels, `fold`, `observed`, `crps` and the four statistics of `predict`.
    """
    check_choice(scheme, "scheme", SCHEMES)
    check_level(level)
    plan = FoldPlan(scheme, folds, level, check_count(horizon, "horizon", 1), seed)
    first = _Contender.of(data, plan, dict(fit_options))
    entries = {first.cls.method: first}
    for name, options in _rivals(compare):
        if name in (*entries, "naive"):
            raise ValueError(
                f"The scores already have a row {name!r}. Pass `compare` a dict, from other names "
                "to the options that differ."
            )
        entries[name] = _Contender.of(data, plan, fit_options | dict(options))
        if entries[name].data.roles.values != first.data.roles.values:
            raise ValueError(f"{name!r} would model other variables. Name them with `value=`.")
    done = {name: entry.folds(plan) for name, entry in entries.items()}
    scored = {name: ScoredValues.of(entries[name].data, x, False) for name, x in done.items()}
    scored["naive"] = ScoredValues.of(first.data, done[first.cls.method], True)
    rows, variables, by_fold = {}, first.data.roles.values, scheme == "blocks"
    for column, variable in enumerate(variables):
        each = {name: x.subset(x.index[2] == column) for name, x in scored.items()}
        for name, values in each.items():
            rows[name, variable] = scores(values, by_fold)
            if compare is not None:
                rows[name, variable] |= differences(values, each[first.cls.method], by_fold)
    index = pd.MultiIndex.from_tuples(list(rows), names=["method", "variable"])
    table = pd.DataFrame(list(rows.values()), index)
    table = table if len(variables) > 1 else table.droplevel("variable")
    if not predictions:
        return table
    tables: Any = {name: x.table() for name, x in scored.items()}
    return table, pd.concat(tables, names=["method", None]).reset_index(0).reset_index(drop=True)


class _Contender(NamedTuple):
    """A method with its data and its settings, all checked before anything is fitted."""

    cls: type[Model]
    data: LabelledData
    settings: Settings

    @staticmethod
    def of(data: Any, plan: FoldPlan, options: dict[str, Any]) -> "_Contender":
        reading = {name: options.pop(name) for name in READING if name in options}
        method = options.pop("method", None)
        if method is not None and plan.scheme not in model_class(method)._schemes:
            raise ValueError(
                f"A {method} model cannot predict what scheme={plan.scheme!r} withholds. Use "
                'method="hybrid".'
            )
        observing = {name: options[name] for name in OBSERVING if name in options}
        cls, arranged = choose(data, method, options, **reading)
        holes = [name for name in getattr(data, "columns", ()) if _HOLE.fullmatch(str(name))]
        if (
            cls.method == "field"
            and holes
            and reading.get("site") is None
            and arranged.roles.site not in holes
        ):
            arranged = read_for(data, "field", **reading | observing | {"site": holes[0]})
        settings = Settings.checked(plan.seed, options.pop("dtype", None), options)
        return _Contender(cls, arranged, settings._replace(keep_empty=True))

    def folds(self, plan: FoldPlan) -> list[FoldResult]:
        each = cases(self.data, lambda kept: self.cls._fit(kept, self.settings), plan)
        return list(counted(each, "folds", plan.folds))


def _rivals(compare: Any) -> Iterable[tuple[str, Mapping[str, Any]]]:
    """The name and the options of each further method."""
    names = [compare] if isinstance(compare, str) else compare or ()
    rivals = compare if isinstance(compare, Mapping) else {name: {"method": name} for name in names}
    if not all(isinstance(options, Mapping) for options in rivals.values()):
        raise ValueError(
            "`compare` takes methods' names, or a dict from names to options of `fit`, such as "
            '{"no covariates": {"covariates": ()}}.'
        )
    return rivals.items()
