"""The quantities of a link from one transmitter to a receiver: LOS, roofs, terrain profiles, corner paths and entry.

Scopes give the scene, then a tile's ``places``, then a mast with its ``chunks`` of receivers in reach, then one
``chunk``. The frequency, the heights and the other properties of a sector are parameters.
"""

from covmap.graph.quantities import Graph
from covmap.propagation.calibration import CALIBRATION_QUANTITIES
from covmap.propagation.corner_paths import CORNER_PATH_QUANTITIES
from covmap.propagation.direct_path import DIRECT_PATH_QUANTITIES
from covmap.propagation.entry import ENTRY_QUANTITIES
from covmap.propagation.formulas import LINK_FORMULAS
from covmap.propagation.terrain import TERRAIN_QUANTITIES
from covmap.scene.receivers import RECEIVER_QUANTITIES

# The whole graph of link quantities, before any model is wired into it.
LINK_QUANTITIES = Graph(
    RECEIVER_QUANTITIES,
    LINK_FORMULAS,
    DIRECT_PATH_QUANTITIES,
    TERRAIN_QUANTITIES,
    CORNER_PATH_QUANTITIES,
    ENTRY_QUANTITIES,
    CALIBRATION_QUANTITIES,
)
