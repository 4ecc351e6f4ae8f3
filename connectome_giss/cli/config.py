"""Settings from a TOML file, as defaults that the flags override."""

import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from connectome_giss.errors import RefusedError

# A flag for one of these sets aside what the file says of the others.
ALTERNATIVES = (
    ("lam", "density", "fdr", "reference"),
    ("workers", "scheduler", "scheduler_file", "slurm"),
)


def read_config(ctx: click.Context, own: click.Parameter, path: Path | None) -> None:
    if path is None:
        return
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise RefusedError(f"{path} cannot be read as TOML in UTF-8: {error}") from error
    parameters = {str(each.name): each for each in ctx.command.params if each is not own}
    ctx.default_map = {}
    for key, value in settings.items():
        name = key.replace("-", "_")
        if name not in parameters:
            near = get_close_matches(name, parameters, n=1)
            hint = f"Did you mean {near[0].replace('_', '-')!r}? " if near else ""
            raise RefusedError(
                f"{path} has the unknown key {key!r}. {hint}Keys are the long flags of `run`, "
                "at the top level of the file."
            )
        ctx.default_map[name] = _as_typed(value, parameters[name], f"{path}: {key}")


def without_overridden(
    ctx: click.Context, given: dict[str, Any], preset: dict[str, Any]
) -> dict[str, Any]:
    typed = {n for n in given if ctx.get_parameter_source(n) == ParameterSource.COMMANDLINE}
    displaced = {name for names in ALTERNATIVES if typed & {*names} for name in names}
    if "slurm" in displaced - typed:
        displaced |= {name for name in given if name.startswith("slurm_")}
    if typed & {"workers", "slurm"}:
        displaced |= {name for name in given if name.startswith("tls_")}
    if ctx.get_parameter_source("preset") == ParameterSource.COMMANDLINE:
        displaced |= preset.keys()
    return {name: value for name, value in given.items() if name not in displaced - typed}


def _as_typed(value: Any, parameter: click.Parameter, where: str) -> Any:
    """The value as it would be typed, so that it meets the same checks as a flag."""
    several = parameter.multiple or parameter.nargs == -1
    items = value if several and isinstance(value, list) else [value]
    is_switch = getattr(parameter, "is_flag", False)
    for item in items:
        if isinstance(item, list | dict) or isinstance(item, bool) != is_switch:
            wanted = "true or false" if is_switch else "a number or a string"
            raise RefusedError(f"{where} must be {wanted}; got {item!r}.")
    if is_switch:
        return value
    return [str(item) for item in items] if several else str(value)
