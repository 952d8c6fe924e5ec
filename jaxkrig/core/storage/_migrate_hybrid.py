"""The default model's part of the step to version 2, where its two structures share their parts."""

import functools

import numpy as np

from ._nodes import Fields, add_array, array_of, fields_of, record

# For a record: its new name, and those of its fields.
_RENAMED: dict[str, tuple[str, dict[str, str]]] = {
    "dynamics": ("dynamics", {"taps": "ar"}),
    "fields": ("ensemble", {"members": "fields", "votes": "shares", "sizes": "sills"}),
    "hybrid_model": ("model", {"withheld": "calibrations", "period": "posterior"}),
    "joint_model": ("joint_model", {"links": "cokriging"}),
    "large_period": ("posterior", {"roughness": "volatility"}),
    "large_structure": (
        "large_structure",
        {"roster": "sites", "fields": "ensemble", "outlook": "forecaster"},
    ),
    "link": ("cokriging", {}),
    "network": ("network", {"site_traits": "drift"}),
    "outlook": ("forecaster", {"taps": "ar"}),
    "period": ("posterior", {}),
    "places": ("places", {"bumps": "radial", "traits": "drift"}),
    "roster": ("sites", {"sites": "coordinates"}),
    "structure": ("dense_structure", {"roster": "sites"}),
    "weights": ("nearest_weights", {}),
    "withheld": ("calibration", {}),
}


def to_version_2(name: str, fields: Fields, arrays: list[np.ndarray]) -> tuple[str, Fields]:
    """A record's new name and fields. Arrays may have leading axes of replicates."""
    name, renamed = _RENAMED.get(name, (name, {}))
    fields = {renamed.get(field, field): node for field, node in fields.items()}
    get, put = functools.partial(array_of, arrays), functools.partial(add_array, arrays)
    if name == "large_structure":
        probed = fields_of(fields.pop("probed"))
        fields |= {"probes": probed["sites"], "probe_weights": probed["near"]}
        fields["typical"] = probed["typical"]
    if name == "dense_structure":
        space = fields_of(fields.pop("space"))
        old, bands = fields_of(space["committee"]), fields_of(space["bands"])
        typical = get(space["typical"])
        sites = put(np.broadcast_to(np.arange(typical.shape[-1], dtype="int32"), typical.shape))
        fields["typical"] = space["typical"]
        fields["ensemble"] = record(
            "hybrid.ensemble",
            network=space["network"],
            fields=old["fields"],
            shares=old["votes"],
            sills=old["sizes"],
        )
        fields["factors"] = record(
            "hybrid.factors",
            sites=sites,
            basis=bands["basis"],
            loadings=put(get(bands["loadings"]).mT),
        )
        fields["kriging"] = record(
            "hybrid.exact_kriging",
            systems=old["krigings"],
            pooling=old["pooling"],
            residual_maker=old["residual_maker"],
        )
    if name == "model":
        posterior, structure = fields_of(fields["posterior"]), fields_of(fields["structure"])
        posterior["length"] = put(np.full_like(get(posterior["start"]), get(fields["y"]).shape[-2]))
        if "seen" in posterior:  # a dense one had time first, and no volatility
            x, factors = get(posterior["anomalies"]), fields_of(structure["factors"])
            common = x @ get(factors["basis"]) @ get(factors["loadings"]).mT
            maker = get(fields_of(structure["kriging"])["residual_maker"])
            seen, typical = get(posterior.pop("seen")), get(structure["typical"])
            posterior["volatility"] = put(_volatility(x, common, maker, seen, typical))
            for field in ("anomalies", "gap_variance"):
                posterior[field] = put(get(posterior[field]).mT)
    return f"hybrid.{name}", fields


def _volatility(
    x: np.ndarray, common: np.ndarray, maker: np.ndarray, seen: np.ndarray, typical: np.ndarray
) -> np.ndarray:
    """Each time's factor on the kriging variance, which version 1 computed at each prediction."""
    bell, rest, times = np.hanning(15)[1:-1], x - common, np.arange(x.shape[-2])
    slow = sum(
        w * np.take(rest, times + k - 6, -2, mode="clip") for k, w in enumerate(bell / bell.sum())
    )
    errors = sum(
        part @ maker[..., 2 + k, :, :].mT for k, part in enumerate((common, slow, rest - slow))
    )
    typical = typical[..., None, :]
    counted = seen & (typical > 0)
    total = np.sum(counted * errors**2 / np.where(counted, typical, 1), axis=-1)
    return ((4 + total) / (4 + counted.sum(axis=-1))).astype(x.dtype)
