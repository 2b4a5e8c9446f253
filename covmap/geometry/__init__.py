"""Geometry of buildings and terrain, at points and along paths. Nothing here knows a file, a CRS or a model.

Receivers come as flat arrays in *patches* of neighbours, so that a kernel can pick the walls that
matter once and test them against the whole patch with vector instructions. How receivers are grouped
changes the speed, never a value.
"""
