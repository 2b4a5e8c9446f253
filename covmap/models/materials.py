"""The loss of one wall, by material and frequency."""

import math

from covmap.models.facades import face_loss_db

DOORWAY = "open"  # cuts a gap in any wall that it lies along
# COST 231's two classes of wall, fitted at 1800 MHz.
CLASSES_DB = {"light": 3.4, "heavy": 6.9}
# 3GPP TR 38.901, Table 7.4.3-1: a + b·f[GHz].
_LINEAR = {"concrete": (5.0, 4.0), "glass": (2.0, 0.2), "coated-glass": (23.0, 0.3), "wood": (4.85, 0.12)}
# ITU-R P.2040-3, Table 3: permittivity, and c and d of the conductivity c·f[GHz]^d.
# Then the number of sheets that we assume, and their thickness in metres.
_SLABS = {"brick": (3.91, 0.0238, 0.16, 1, 0.2), "plasterboard": (2.73, 0.0085, 0.9395, 2, 0.0125)}
_SYNONYMS = {"drywall": "plasterboard", "irr-glass": "coated-glass"}
NAMES = (*_LINEAR, *_SLABS, *_SYNONYMS, *CLASSES_DB, DOORWAY)


def material_loss_db(name: str, frequency_mhz: float) -> float:
    """Head-on. A slab loses at both faces and within; its ripple with thickness is left out."""
    name, frequency_ghz = _SYNONYMS.get(name, name), frequency_mhz / 1000
    if name in _LINEAR:
        return _LINEAR[name][0] + _LINEAR[name][1] * frequency_ghz
    if name in _SLABS:
        eps_r, c, d, sheets, thickness_m = _SLABS[name]
        within_db_per_m = 1636 * c * frequency_ghz**d / math.sqrt(eps_r)
        return float(sheets * (2 * face_loss_db(1.0, eps_r) + within_db_per_m * thickness_m))
    return 0.0 if name == DOORWAY else CLASSES_DB[name]
