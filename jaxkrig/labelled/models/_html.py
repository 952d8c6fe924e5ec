"""The HTML summary of a model that notebooks display."""

import html
from collections.abc import Sequence

import numpy as np

from ..read import LabelledData

_WIDTH, _HEIGHT = 200, 130  # of the map, at most


def card(title: str, lines: Sequence[str], data: LabelledData) -> str:
    """The summary beside a small map of the places, in the colours of the page."""
    items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
    return (
        f'<div style="display:flex;flex-wrap:wrap;gap:1.5em;align-items:center">{_map(data)}'
        f'<div><strong>{html.escape(title)}</strong><ul style="margin:0.4em 0">{items}</ul>'
        "</div></div>"
    )


def _map(data: LabelledData) -> str:
    """An inline SVG with a dot at each place that has data."""
    points = data.places.points[data.has_data][:, :: data.roles.east_step]
    if points.shape[1] < 2:
        return ""
    x, y = points[:, 0], points[:, 1]
    if data.roles.on_earth:  # in one piece, across the date line too
        middle = np.angle(np.exp(1j * np.radians(x)).mean(), deg=True)
        x = (x - middle + 180) % 360 * np.cos(np.radians(y.mean()))
    pixels = np.c_[x - x.min(), y.max() - y]
    pixels = pixels / (np.max(pixels / [_WIDTH, _HEIGHT]) or 1)
    dots = np.unique(np.round(pixels / 2).astype(int) * 2 + 3, axis=0)
    path, (width, height) = "".join(f"M{a} {b}h0" for a, b in dots), dots.max(axis=0) + 3
    return (
        f'<svg width="{width}" height="{height}" role="img" aria-label="The places with data">'
        f'<path d="{path}" stroke="#0072b2" stroke-width="{4 if len(dots) < 400 else 2}" '
        'stroke-linecap="round"/></svg>'
    )
