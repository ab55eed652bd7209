"""Thins a mask to a few strokes per region, to imitate scribbled labels."""

import numpy as np
from scipy import ndimage

from crflayers.metrics import IGNORE

WIDTH = 3  # of a stroke, in pixels
MARGIN = 8  # that a stroke keeps from the edge of a region which is thick enough
MIN_AREA = 100  # smaller regions get no stroke


def _stroke(inner: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A straight line at a random angle through a random pixel of `inner`, as far as that reaches both ways."""
    through = rng.choice(np.argwhere(inner))
    angle, line = rng.uniform(0, np.pi), np.zeros_like(inner)
    for sign in (1, -1):
        steps = sign * np.arange(2 * max(inner.shape))[:, None] * [np.sin(angle), np.cos(angle)]
        rows, columns = (through + steps).round().astype(int).clip(0, np.array(inner.shape) - 1).T
        length = int(inner[rows, columns].argmin())  # the rim of `inner` is false, so every line ends
        line[rows[:length], columns[:length]] = True
    return line


def thin_to_strokes(labels: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Keeps `count` strokes in each connected region of (H,W) labels, and ignores every other pixel."""
    rng, thinned = np.random.default_rng(seed), np.full_like(labels, IGNORE)
    for label in np.setdiff1d(labels, [IGNORE]):
        regions, _ = ndimage.label(labels == label)
        for number, box in enumerate(ndimage.find_objects(regions), start=1):
            region = np.pad(regions[box] == number, 1)
            if region.sum() < MIN_AREA:
                continue
            depth = ndimage.distance_transform_cdt(region)
            inner = depth > min(MARGIN, depth.max() // 2)
            lines = np.any([_stroke(inner, rng) for _ in range(count)], axis=0)
            thinned[box][(ndimage.maximum_filter(lines, WIDTH) & region)[1:-1, 1:-1]] = label
    return thinned
