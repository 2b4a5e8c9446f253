"""Tables of points, as `predict` takes them."""

import pandas as pd
import pytest

import covmap
from tests.scenes import cli, site, study, write_study


def test_a_local_spreadsheet_keeps_its_columns_and_gains_the_results(tmp_path):
    (tmp_path / "p.csv").write_text("Messpunkte\nNr;Rechts;Hoch;Height (ft)\n007;30,0;40,0;100\n", "cp1252")
    scene = write_study(tmp_path / "s.yaml", model="free-space", sites=[site(height_m=30.48)])
    mapping = ["--column", "x=Rechts", "--column", "y=Hoch"]
    assert cli("predict", scene, tmp_path / "p.csv", "--out", tmp_path / "o.csv", *mapping).exit_code == 0
    row = pd.read_csv(tmp_path / "o.csv", dtype={"Nr": str}).iloc[0]
    assert (row["Nr"], row["Height (ft)"], row["distance_m"]) == ("007", 100, 50)
    assert row["path_loss_db"] == pytest.approx(71.53, abs=0.01)  # 32.45 + 20 log 1800 + 20 log 0.05


def test_every_bad_point_is_listed_at_once(tmp_path):
    (tmp_path / "p.csv").write_text("x,y,height_m,site,floor\n1,,2,A,\n1,2,-2,A,0\n1,2,2,B,1\n1,2,,,1.5\n1,5,2,2,A,1\n")
    with pytest.raises(covmap.InputError) as caught:
        covmap.predict(study(), tmp_path / "p.csv")
    said = ["row 2: y must", "row 3: height_m must", "row 4: unknown site 'B'", "row 5: floor must", "row 6: has 6"]
    assert [words in str(caught.value) for words in said] == [True] * 5


def test_a_bare_height_is_refused():
    with pytest.raises(covmap.InputError, match="Did you mean height_m"):
        covmap.predict(study(), {"x": [1], "y": [2], "height": [9]})
