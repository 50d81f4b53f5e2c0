"""Choosing observed cells to hide, in the shapes of real gaps."""

import numpy as np
from scipy.ndimage import gaussian_filter, generate_binary_structure, label

from ..._estimator.scene import Scene


def clouds(
    shape: tuple[int, ...], share: float, rng: np.random.Generator, stack: bool = False
) -> np.ndarray:
    """Ragged blobs of many sizes that cover `share` of the cells."""
    sizes = np.array(shape) * (np.arange(len(shape)) >= stack)
    field = np.zeros(shape)
    for fraction in (1 / 25, 1 / 60, 1 / 150):
        layer = gaussian_filter(rng.normal(size=shape), fraction * sizes, mode="wrap")
        field += layer / layer.std() * fraction**0.7
    return field > np.quantile(field, 1 - share)


def hide_like_own_gaps(scene: Scene, share: float, rng: np.random.Generator) -> np.ndarray:
    """Observed cells under whole gaps of the scene, moved to random places."""
    gaps = scene.wanted
    observed = scene.observed
    if scene.is_stack:
        # A lost image would swamp the scores of the clouds, so it is a last resort.
        sites = tuple(range(1, gaps.ndim))
        partial = gaps & (gaps.sum(sites) < 0.9 * scene.keep.sum(sites)).reshape(
            -1, *[1] * len(sites)
        )
        gaps = partial if partial.any() else gaps
    touching = generate_binary_structure(gaps.ndim, 1)
    touching[[0, 2]] &= not scene.is_stack
    hidden = np.zeros_like(gaps)
    goal = share * observed.sum()
    for _ in range(20):
        shift = [rng.integers(size) for size in gaps.shape]
        pieces = np.roll(label(gaps, touching)[0], shift, range(gaps.ndim)) * (observed & ~hidden)
        sizes = np.bincount(pieces.ravel())
        room = 1.25 * goal - hidden.sum()
        chosen = np.zeros(len(sizes), bool)
        for piece in 1 + rng.permutation(len(sizes) - 1):
            chosen[piece] = sizes[piece] <= room and room > 0.25 * goal
            room -= sizes[piece] * chosen[piece]
        hidden |= chosen[pieces]
        if hidden.sum() >= 0.8 * goal:
            break
    # Data with hardly any gaps have no shapes to lend.
    return (
        hidden
        if hidden.sum() >= 0.1 * goal
        else observed & clouds(gaps.shape, share, rng, scene.is_stack)
    )
