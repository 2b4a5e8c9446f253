"""Pattern files made from formulas."""

import numpy as np

DEGREES = np.arange(360)


def off_axis(angle_deg):
    return np.abs((angle_deg + 180) % 360 - 180)


def ten_degrees_high(angle_deg):
    return np.minimum(12 * (np.minimum(off_axis(angle_deg), off_axis(angle_deg - 180)) / 10) ** 2, 30)


def msi(path, horizontal=np.zeros_like, vertical=ten_degrees_high, header="FREQUENCY 1800\nGAIN 10"):
    lines = ["NAME test", header]
    for title, loss_db in (("HORIZONTAL", horizontal), ("VERTICAL", vertical)):
        lines += [f"{title} 360", *(f"{a} {loss:.3f}" for a, loss in zip(DEGREES, loss_db(DEGREES), strict=True))]
    path.write_text("\n".join(lines) + "\n")
    return path
