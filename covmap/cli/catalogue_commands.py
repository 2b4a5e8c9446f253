"""The commands that describe models and antenna patterns."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show
from covmap.cli.options import Overwrite
from covmap.errors import CovmapWarning, InputError


def models_command(name: Annotated[str | None, typer.Argument(help="A model to describe in full.")] = None) -> None:
    """List the models."""
    from covmap.cli.catalogue import describe_model, list_models
    from covmap.models.registry import find_model

    with session():
        show(describe_model(find_model(name)) if name else list_models())


def antenna_command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A pattern: MSI/Planet, .adf, .ant, .az or .el.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw it as .png, .svg or .pdf.")] = None,
    frequency_mhz: Annotated[
        float, typer.Option(help="Which pattern, in a file with several.", show_default=False)
    ] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Give an antenna's gain, beamwidths and tilt, and draw its cuts."""
    from covmap.antennas.datasheet import as_text, draw
    from covmap.io.folder import draft_folder
    from covmap.io.patterns import nearest_in_band, read_patterns

    with session():
        if out and (out.suffix.lower() not in (".png", ".svg", ".pdf") or out.is_dir()):
            raise InputError(f"{out}: --out must name a file that ends in .png, .svg or .pdf.")
        if out and out.exists() and not overwrite:
            raise InputError(f"{out}: exists. Pass --overwrite, or choose another name.")
        patterns = read_patterns(file)
        pattern = nearest_in_band(patterns, frequency_mhz)
        for remark in pattern.remarks:
            warnings.warn(f"{file}: {remark}", CovmapWarning, stacklevel=1)
        show(as_text(pattern))
        if len(patterns) > 1:
            show(f"\nThe file holds {', '.join(each.band for each in patterns)}. Choose with --frequency-mhz.")
        if out:
            with draft_folder(out.parent) as draft:
                draw(pattern, draft / out.name)
                (draft / out.name).replace(out)
            show(f"Wrote {out}")
