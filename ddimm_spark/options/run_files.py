"""Run files: the options of `ddimm fit` in TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ddimm_spark.errors import InputError

_NAMED = ("mesh", "images")
_PATHS = ("data", "covariates", "like", "mask", *_NAMED)
_WILDCARD = re.compile(r"(?:[*?]|\{[^{}]*\}|\[[^\]]*\])+")


def read_config(file: str) -> dict[str, Any]:
    """Inputs named by relative paths are sought beside the file, and then in the working folder."""
    path = Path(file)
    try:
        raw = path.read_bytes()
        written = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read --config {file}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{file} is not valid TOML in UTF-8: {error}.") from None
    if isinstance(model := written.get("model"), dict):
        written |= {"model": model.pop("name", None), **model}
    values = {key.replace("-", "_"): value for key, value in written.items()}
    return values | {key: _located(values[key], path.parent, key) for key in _PATHS if key in values}


def _located(value: Any, folder: Path, key: str) -> Any:
    """Make a path or a pattern absolute if the folder has something that it names."""
    if isinstance(value, list):
        return [_located(item, folder, key) for item in value]
    if isinstance(value, dict):
        return {name: _located(item, folder, key) for name, item in value.items()}
    if not isinstance(value, str) or not value or "://" in value or Path(value).anchor:
        return value
    if key in _NAMED:  # a single file, perhaps after a name as in left=lh.pial. For images it may be a column instead.
        name, mark, file = value.rpartition("=")
        return name + mark + str((folder / file).resolve()) if (folder / file).is_file() else value
    before_a_star = value.partition("*")[0]
    is_beside = (before_a_star and (folder / before_a_star).exists()) or any(folder.glob(_WILDCARD.sub("*", value)))
    return str((folder / value).resolve()) if is_beside else value
