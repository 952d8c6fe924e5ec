"""The labelled layer's part of the step to version 2."""

from ._nodes import Fields

_MODELS = ("panel_model", "lattice_model", "curve_model", "survey_model")


def to_version_2(name: str, fields: Fields) -> tuple[str, Fields]:
    """A record's new name and fields."""
    package, _, record = name.partition(".")
    if package != "labelled":
        return name, fields
    if record in _MODELS:
        record = _model(fields)
    elif record == "roles":
        _roles(fields)
    elif record in ("panel", "records"):
        attrs = (
            [] if x is None else [{"list": ["units", x]}] for x in fields.pop("units")["tuple"]
        )
        fields["attrs"] = {"tuple": [{"dict": pairs} for pairs in attrs]}
    if record == "records":  # of one variable, where readings have a tuple of them
        record, fields["values"] = "readings", {"tuple": [fields["values"]]}
    return f"labelled.{record}", fields


def _model(fields: Fields) -> str:
    """Version 1 had a class for each form of data, where there is now one for each method."""
    if "clock" not in fields:
        fields["clock"] = fields["data"]["record"][1]["clock"]
    if (method := fields.pop("method")) != "kernel":
        return method
    return "optimal_kernel" if "optimal" in fields["estimator"]["record"][0] else "linear_kernel"


def _roles(fields: Fields) -> None:
    del fields["variables"]
    fields["latitude_first"] = fields.pop("reordered", False)
    if fields.get("stations") is not None:  # one dict, whose first entry held the ids
        ids, *columns = fields["stations"]["dict"]
        stations = {"ids": ids["list"][1], "columns": {"dict": columns}}
        fields["stations"] = {"record": ["labelled.stations", stations]}
