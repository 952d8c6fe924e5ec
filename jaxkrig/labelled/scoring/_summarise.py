"""The table of a simulation study, with Monte Carlo standard errors."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float, PyTree
from scipy.special import ndtri

from ...core import check_level
from ...parallel import Study, failures

Truth = Mapping[str, ArrayLike] | ArrayLike | None
Values = Float[np.ndarray, " replicate"]

_PARTS = {"estimate", "truth", "std_error", "lower", "upper"}
_COLUMNS = ["mean", "mean_se", "sd", "bias", "bias_se", "rmse", "rmse_se", "cover", "cover_se"]


def summarise(
    results: PyTree, truth: Truth | Callable[..., Truth] = None, *, level: float = 0.9
) -> pd.DataFrame:
    """Tabulate a study: means, bias, RMSE and cover, each with its Monte Carlo standard error.

    Each array of the results is a quantity, and the mean of a boolean one is its rate. A quantity
    may also be a dictionary with an "estimate" and any of a "truth" for each replicate, a
    "std_error", and "lower" and "upper" ends. A replicate that failed is left out of all the rows
    of its design, so that methods are compared on the same replicates.

    Args:
        results: What `monte_carlo` or `read_checkpoint` returns.
        truth: The true values of quantities by their names, or that of the only one. With
            designs it may be a function, which takes a design's settings by name.
        level: The cover of the normal intervals that are made from a "std_error".

    Returns:
        A row for each design, quantity and entry of an array. `mean` and `sd` describe the
        estimates. With a truth there are `bias` and `rmse`, and with intervals `cover`. A column
        that ends in `_se` is a standard error. `replicates` were used, and `failed` were not.

    Example:
        >>> import jax, jaxkrig
        >>> def replicate(key, n):
        ...     x = jax.random.normal(key, (n,))
        ...     return {"centre": {"estimate": x.mean(), "std_error": x.std(ddof=1) / n**0.5}}
        >>> study = jaxkrig.monte_carlo(replicate, jax.random.key(0), 4000, designs={"n": [4, 100]})
        >>> jaxkrig.summarise(study, {"centre": 0})[["rmse", "cover"]].round(1).values.tolist()
        [[0.5, 0.8], [0.1, 0.9]]
    """
    check_level(level)
    is_study = isinstance(results, Study)
    each = zip(results.designs(), results.values(), strict=True) if is_study else [({}, results)]
    labels, rows = [], []
    for design, result in each:
        result = jax.tree.map(np.asarray, result)
        if len({x.shape[:1] for x in jax.tree.leaves(result)} - {()}) != 1 or any(
            not x.ndim or x.dtype.kind not in "biuf" for x in jax.tree.leaves(result)
        ):
            raise ValueError("`results` must be real arrays whose first axis is the replicate.")
        failed, quantities = failures(result), dict(_quantities(result))
        if not quantities:
            raise ValueError("`results` has no quantity but its status. Return scores from `fn`.")
        given = truth(**design) if callable(truth) else truth
        for name, value in _truths(given, list(quantities)).items():
            quantities[name]["truth"] = np.asarray(value, float)[None]
        for name, parts in quantities.items():
            for entry, values in _entries(name, parts, ~failed, float(ndtri((1 + level) / 2))):
                labels.append((*design.values(), entry))
                rows.append(_row(values) | {"replicates": (~failed).sum(), "failed": failed.sum()})
    index = pd.MultiIndex.from_tuples(
        labels, names=[*(results.names if is_study else ()), "quantity"]
    )
    columns = [name for name in _COLUMNS if any(name in row for row in rows)]
    index = index if is_study else index.get_level_values(0)
    return pd.DataFrame(rows, index, [*columns, "replicates", "failed"])


def _quantities(result: PyTree) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Each quantity's name and parts. A `status`, and a model's private members, are none."""

    def is_estimate(node: object) -> bool:
        return (
            isinstance(node, Mapping) and "estimate" in node and node.keys() <= _PARTS | {"status"}
        )

    for path, node in jax.tree.leaves_with_path(result, is_estimate):
        names = [jax.tree_util.keystr((step,), simple=True) for step in path]
        if "status" not in names and not any(name.startswith("_") for name in names):
            parts = node if is_estimate(node) else {"estimate": node}
            yield ".".join(names) or "value", {k: x for k, x in parts.items() if k in _PARTS}


def _truths(truth: Truth, names: list[str]) -> Mapping[str, Any]:
    if truth is None:
        return {}
    if isinstance(truth, Mapping) and set(truth) <= set(names):
        return truth
    if isinstance(truth, Mapping) or len(names) != 1:
        raise ValueError(
            f"`truth` must be a dictionary whose keys are among the quantities {names}."
        )
    return {names[0]: truth}


def _entries(
    name: str, parts: dict[str, np.ndarray], used: Bool[np.ndarray, " replicate"], z: float
) -> Iterator[tuple[str, dict[str, Values]]]:
    """The parts of each entry of a quantity, over the replicates that are used."""
    shape = parts["estimate"].shape
    try:  # the replicate stays first, and the other axes broadcast as usual
        parts = {
            key: np.broadcast_to(
                x.reshape(len(x), *[1] * (len(shape) - x.ndim), *x.shape[1:]), shape
            )
            for key, x in parts.items()
        }
    except ValueError:
        raise ValueError(
            f"The truth and the intervals of {name!r} must have its shape, {shape[1:]}."
        ) from None
    parts = {key: x[used].astype(float) for key, x in parts.items()}
    if "std_error" in parts and not parts.keys() & {"lower", "upper"}:
        reach = z * parts["std_error"]
        parts |= {"lower": parts["estimate"] - reach, "upper": parts["estimate"] + reach}
    for entry in np.ndindex(shape[1:]):
        label = f"{name}{list(entry)}" if entry else name
        yield label, {key: x[:, *entry] for key, x in parts.items()}


def _row(parts: dict[str, Values]) -> dict[str, float]:
    estimate, row = parts["estimate"], {}
    row["mean"], row["mean_se"] = _mean(estimate)
    row["sd"] = row["mean_se"] * len(estimate) ** 0.5
    if (truth := parts.get("truth")) is not None:
        row["bias"], row["bias_se"] = _mean(estimate - truth)
        square, error = _mean((estimate - truth) ** 2)
        row["rmse"], row["rmse_se"] = (
            square**0.5,
            error / (2 * square**0.5 or 1),
        )  # the delta method
        if parts.keys() & {"lower", "upper"}:
            inside = (parts.get("lower", -np.inf) <= truth) & (truth <= parts.get("upper", np.inf))
            row["cover"], row["cover_se"] = _mean(inside.astype(float))
    return row


def _mean(values: Values) -> tuple[float, float]:
    """The mean and its standard error, each NaN if there are too few values."""
    series = pd.Series(values)
    return float(series.mean()), float(series.sem())  # pyright: ignore[reportArgumentType]
