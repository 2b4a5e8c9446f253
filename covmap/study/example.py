"""The study that `covmap init` hands out."""

import shutil
from pathlib import Path

from covmap.errors import InputError

_NAME = "san-francisco"
_PACKAGE = Path(__file__).parents[1]


def copy_example(folder: Path) -> Path:
    """Put the example study and its data in ``folder``, and return the study's path."""
    root = _PACKAGE / "_example" if (_PACKAGE / "_example").is_dir() else _PACKAGE.parent  # a wheel, or a checkout
    data = sorted((root / "data" / _NAME).iterdir())
    if taken := [name for name in ("study.yaml", *(file.name for file in data)) if (folder / name).exists()]:
        raise InputError(f"{folder}: already holds {taken[0]}. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in data:
            shutil.copyfile(file, folder / file.name)
        text = (root / "configs" / f"{_NAME}.yaml").read_text("utf-8")
        (folder / "study.yaml").write_text(text.replace(f"../data/{_NAME}/", ""), "utf-8")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
    return folder / "study.yaml"
