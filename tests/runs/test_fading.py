"""Outage against seeded draws, and the receiver's budget."""

import numpy as np
import pytest

import covmap
from covmap import models
from tests.scenes import at, site, slab_town, study

DRAWS = 400_000
MAST = site(height_m=1.5)
LEVEL_DBM = 50 - 97.553  # in free space, 1 km away


def faded_db(name, k_db=6, sigma_db=7):
    random = np.random.default_rng(5)
    scatter = (random.normal(size=DRAWS) + 1j * random.normal(size=DRAWS)) / 2**0.5
    k = 10 ** (k_db / 10) if name == "rice" else 0
    fast_db = 0 if name == "lognormal" else 20 * np.log10(abs(k**0.5 + scatter) / (k + 1) ** 0.5)
    return fast_db + (random.normal(0, sigma_db, DRAWS) if name in ("lognormal", "suzuki") else 0)


@pytest.mark.parametrize(
    ("name", "options"),
    [("lognormal", {"sigma_db": 7}), ("rayleigh", {}), ("rice", {"k_db": 6}), ("suzuki", {"sigma_db": 7})],
)
def test_outage_against_monte_carlo(name, options):
    margins_db = np.array([-6, 0, 3, 10, 20])
    drawn = (faded_db(name)[:, None] < -margins_db).mean(axis=0)
    exact = getattr(models, f"{name}_outage")(mean_dbm=margins_db, threshold_dbm=0, **options)
    np.testing.assert_allclose(exact, drawn, atol=0.003)
    scene = study(MAST, model="free-space", fading={"name": name} | options, receiver={"threshold_dbm": LEVEL_DBM})
    np.testing.assert_allclose(at(scene, *((1000 * 10 ** (-m / 20), 0) for m in margins_db)).outage, exact, atol=2e-4)


def test_rice_is_rayleigh_out_of_sight():
    scene = study(
        MAST,
        buildings=slab_town(0),
        model="free-space",
        fading={"name": "rice", "k_db": 20},
        receiver={"threshold_dbm": 50 - 97.553 + 20 * np.log10(1000 / 80)},
    )
    assert at(scene, (0, 80), (80, 0)).outage.tolist() == pytest.approx([0.514, 1 - np.exp(-1)], abs=0.002)


def test_jakes_against_a_sum_over_the_cell():
    radius = np.sqrt((np.arange(200_000) + 0.5) / 200_000)
    covered = 1 - models.lognormal_outage(mean_dbm=3 - 35 * np.log10(radius), threshold_dbm=0, sigma_db=8)
    assert models.jakes_coverage(edge_margin_db=3, sigma_db=8, n=3.5) == pytest.approx(covered.mean(), abs=1e-4)


def test_reliability_asks_for_a_margin():
    result = covmap.run(study(model="free-space", layers="all", receiver={"threshold_dbm": -38, "reliability": 0.95}))
    np.testing.assert_allclose(result["margin"], result["rx_power"] + 38, atol=1e-4)
    assert 0 < result["coverage"].mean() < 1
    clear = abs(result["margin"] - 13.159) > 0.002
    assert np.array_equal(result["coverage"][clear], (result["margin"] > 13.159)[clear])


def test_a_threshold_from_each_sites_bandwidth():
    sites = site(id="lte", x=-50, bandwidth_mhz=10), site(id="lora", x=50)
    receiver = {"snr_db": -5, "noise_figure_db": 6, "bandwidth_mhz": 0.125}
    result = covmap.run(study(*sites, receiver=receiver, layers="all"))
    thresholds_dbm = result["rx_power"] - result["margin"]
    assert thresholds_dbm[0, [0, -1]].tolist() == pytest.approx([-173.98 + 70 + 1, -173.98 + 50.97 + 1], abs=0.01)
    with pytest.raises(covmap.InputError, match=r"site 'lora'.*bandwidth_mhz"):
        covmap.run(study(*sites, receiver={"snr_db": 3}))


def test_body_loss_lowers_the_level_alone():
    plain, worn = (
        covmap.run(study(site(frequency_mhz=450), receiver=keys, layers="all")) for keys in ({}, {"body": "waist"})
    )
    np.testing.assert_allclose(worn["rx_power"], plain["rx_power"] - 13, atol=1e-3)
    for name in ("path_loss", "field_strength"):
        np.testing.assert_allclose(worn[name], plain[name], atol=1e-3)
