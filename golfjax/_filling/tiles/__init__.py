"""Filling a large grid in overlapping tiles, on Dask. `run` has the stages in their order.

A *block* is a chunk of the input or the output, with no overlap. A *tile* is a window that is
filled in one go: a chunk and its halo. Tiles of *level* 0 have every cell, and each further level
has every fourth. One tile is read by `reader` and `window`, fitted or filled by `tasks`, kept by
`checkpoints`, and blended into the blocks of the output by `blend` and `result`.
"""
