"""Run files: the options of `ddimm fit` in TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ddimm_spark.errors import InputError

_NAMED = ("mesh", "images")
_PATHS = ("data", "covariates", "like", "mask", *_NAMED)
_WILDCARD = re.compile(r"[*?]+|\{[^{}]*\}|\[[^\]]*\]")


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
    """Make a path absolute if it lies in the folder. A pattern does so if its first part with a wildcard matches."""
    if isinstance(value, list):
        return [_located(item, folder, key) for item in value]
    if isinstance(value, dict):
        return {name: _located(item, folder, "") for name, item in value.items()}
    if not isinstance(value, str) or "://" in value:
        return value
    if key in _NAMED and "=" in value:  # as in left=lh.pial
        name, _, path = value.partition("=")
        return f"{name}={_located(path, folder, '')}"
    if Path(value).anchor:
        return value
    start = re.sub(r"(\*[^/]*)/.*", r"\1", _WILDCARD.sub("*", value))
    is_beside = (folder / value).exists() or any(folder.glob(start))
    return str((folder / value).resolve()) if is_beside else value
