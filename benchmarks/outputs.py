"""What the styles, the project, the report and the picture add to the Tokyo map."""

import tempfile
from pathlib import Path

from city import study
from timing import covmap_run, print_table, quickest_s, time_in_turns


def main(folder: Path) -> None:
    plain = study()
    default = {key: value for key, value in plain.items() if key != "outputs"}
    commands = {"plain": covmap_run(folder, "plain", plain), "default": covmap_run(folder, "default", default)}
    plain_s, default_s = map(quickest_s, time_in_turns(commands).values())
    ratio = f"{default_s / plain_s:.2f} ({default_s:.2f} s / {plain_s:.2f} s)"
    report_mb = (folder / "default" / "report.html").stat().st_size / 1e6
    rows = [["default outputs / `outputs: []`", ratio, "1.25"], ["`report.html`", f"{report_mb:.1f} MB", "10 MB"]]
    print_table(["", "measured", "limit"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
