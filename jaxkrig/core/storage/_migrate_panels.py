"""The panel model's part of the step to version 3, in which every model has all of its parts.

A model that was saved before a part existed gets the value under which that part does nothing, so
it gives the answers that it gave. Arrays may have leading axes of replicates.
"""

import functools

import numpy as np

from ._nodes import Fields, add_array, array_of, fields_of, record

_DEPTHS = 4  # at which a gap's variance has a factor
_REACH = 3.0  # standard errors in the unit of a predictive table


def to_version_3(name: str, fields: Fields, arrays: list[np.ndarray]) -> None:
    """Complete the fields of one record."""
    get, put = functools.partial(array_of, arrays), functools.partial(add_array, arrays)
    if name in ("hybrid.process", "hybrid.modes") and fields.get("long_run") is None:
        # An infinite precision in the long run uncouples the times in the solver's preconditioner.
        matrices = get(fields.get("precisions") or fields["partials"])
        like = matrices[..., 0, 0, :] if name == "hybrid.process" else matrices[..., 0, :]
        fields["long_run"] = put(np.full_like(like, np.inf))
    if name in ("hybrid.dense_structure", "hybrid.large_structure"):
        sites = np.zeros_like(get(fields["gap_factor"]))
        zero = sites[..., 0]
        if name == "hybrid.dense_structure" and fields.get("left_out") is None:
            fields["left_out"] = put(np.stack(5 * [sites], axis=-2))
        if fields.get("records") is None:
            parts = {"reliance": sites, "level_variance": sites, "persistence": zero}
            parts = {field: put(x) for field, x in parts.items()}
            fields["records"] = record("hybrid.records", **parts, trend_weight=put(zero))
        fields_of(fields["records"]).setdefault("trend_weight", put(zero + 1))
    if name == "hybrid.model":
        _complete_calibrations(fields["calibrations"]["dict"], arrays)
        if fields.get("screen") is None:
            fields["screen"] = _trusting_screen(fields, arrays)
    if name == "labelled.hybrid":
        model = fields_of(fields["estimator"])
        model = fields_of(model["members"]["tuple"][0]) if "members" in model else model
        if not get(fields_of(fields_of(model["structure"])["records"])["trend_weight"]).any():
            fields["unobserved_task"] = "fill"  # it came in the same release as the trend


def _complete_calibrations(pairs: list[Fields], arrays: list[np.ndarray]) -> None:
    """Give each task its `shapes`. The first models had symmetric widths, and Gaussian draws."""
    put, tasks = functools.partial(add_array, arrays), dict(pair["list"] for pair in pairs)
    for task, node in tasks.items():
        fields = fields_of(node)
        first, later = fields.pop("learned", None), fields.pop("later", {"tuple": []})
        if (widths := fields.pop("widths", None)) is not None:
            parts = _symmetric(array_of(arrays, widths))
            first = record("core.predictive", **{field: put(x) for field, x in parts.items()})
        fields["shapes"] = {"tuple": [first, *later["tuple"]]}
        if fields.setdefault("growth", None) is None and task == "fill":
            one = np.ones_like(array_of(arrays, fields["error"]))
            fields["growth"] = put(np.stack(_DEPTHS * [one], axis=-1))
        if widths is not None and task == "predict":
            gaussian = record("hybrid.calibration", **fields | {"shapes": {"tuple": []}})
            pairs.append({"list": ["sample", gaussian]})


def _symmetric(widths: np.ndarray) -> dict[str, np.ndarray]:
    """A predictive distribution with no correction, and intervals of so many standard errors."""
    one, row = np.ones_like(widths[..., :2]), np.concatenate([-widths[..., ::-1], widths], axis=-1)
    parts = dict.fromkeys(("levels", "by_level", "variances", "by_variance"), one)
    parts |= dict.fromkeys(("bounds", "limits"), one * np.array([-np.inf, np.inf], one.dtype))
    parts |= dict.fromkeys(("shifts", "nearness"), 0 * one)
    return parts | {"table": np.stack([row, row], axis=-2) / _REACH}


def _trusting_screen(model: Fields, arrays: list[np.ndarray]) -> Fields:
    """A screen that trusts every value, with no bound but the zero that a transform implies."""
    y, put = array_of(arrays, model["y"]), functools.partial(add_array, arrays)
    ends = np.array([0 if fields_of(model["scale"])["transform"] else -np.inf, np.inf], y.dtype)
    shift, bounds = np.zeros_like(y[..., 0, :]), np.broadcast_to(ends, (*y.shape[:-2], 2))
    parts = {
        "bounds": bounds,
        "shift": shift,
        "gain": shift + 1,
        "reasons": np.zeros(y.shape, "i1"),
    }
    return record("hybrid.screen", near=None, stated=False, **{k: put(x) for k, x in parts.items()})
