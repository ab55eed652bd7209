"""Generated scenes: overlapping shapes whose class shows in their hue, under shading and noise."""

import colorsys

import numpy as np
from PIL import Image, ImageDraw

CLASSES = ("background", "star", "polygon", "ring", "cross")


def _outline(kind: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Angles and radii of a shape's corners."""
    if kind == 4:
        return np.repeat(np.arange(4), 3) * np.pi / 2 + np.tile([-0.2, 0.2, np.pi / 4], 4), np.tile([1, 1, 0.28], 4)
    corners = {1: 2 * int(rng.integers(5, 8)), 2: int(rng.integers(3, 6)), 3: 40}[kind]
    return np.arange(corners) * 2 * np.pi / corners, np.where((np.arange(corners) % 2 == 1) & (kind == 1), 0.42, 1.0)


def _shape(kind: int, size: int, rng: np.random.Generator) -> np.ndarray:
    angles, radii = _outline(kind, rng)
    angles, centre, radius = (
        angles + rng.uniform(0, 2 * np.pi),
        rng.uniform(0.1, 0.9, 2) * size,
        rng.uniform(0.16, 0.32) * size,
    )
    points = radius * radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    canvas = Image.new("L", (size, size))
    ImageDraw.Draw(canvas).polygon((centre + points).ravel().tolist(), fill=1)
    if kind == 3:
        ImageDraw.Draw(canvas).polygon((centre + 0.6 * points).ravel().tolist(), fill=0)
    return np.array(canvas, bool)


def _smooth_noise(size: int, cells: int, rng: np.random.Generator) -> np.ndarray:
    coarse = Image.fromarray(rng.normal(size=(cells, cells)).astype(np.float32))
    return np.array(coarse.resize((size, size), Image.Resampling.BICUBIC))


def make_scene(seed: int, size: int = 96) -> tuple[np.ndarray, np.ndarray]:
    """An (H,W,3) uint8 image and its (H,W) labels."""
    rng = np.random.default_rng(seed)
    image = rng.uniform(70, 180) + 14 * np.stack([_smooth_noise(size, 4, rng) for _ in range(3)], -1)
    labels = np.zeros((size, size), np.uint8)
    for kind in rng.integers(1, len(CLASSES), rng.integers(3, 6)).tolist():
        inside = _shape(kind, size, rng)
        colour = colorsys.hsv_to_rgb(
            (kind / 4 + rng.normal(0, 0.04)) % 1, rng.uniform(0.4, 0.8), rng.uniform(0.55, 0.95)
        )
        image[inside], labels[inside] = 255 * np.array(colour), kind
    image = image * (1 + 0.06 * _smooth_noise(size, 6, rng))[..., None] + rng.normal(0, 5, image.shape)
    return image.clip(0, 255).astype(np.uint8), labels
