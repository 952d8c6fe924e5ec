"""Distances, neighbour searches and partitions."""

from ._distance import (
    EARTH_RADIUS,
    METRICS,
    arcs,
    centre_of,
    chart,
    chord_of,
    chords,
    chords_and_squares,
    distances,
    embed,
    offsets,
    reach_of,
    separation,
    unchart_distance,
)
from ._kdtree import KDTree, smallest
from ._partitions import canonical_order, deal, random_halves, shuffle, spread
