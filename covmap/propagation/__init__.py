"""The quantities of a link from one transmitter to a receiver: LOS, roofs, terrain profiles, corner paths and entry.

Scopes give the scene, then a tile's ``places``, then a mast with its ``chunks`` of receivers in reach, then one
``chunk``. The frequency, the heights and the other properties of a sector are parameters.
"""
