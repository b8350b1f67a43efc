"""Where Hydra finds configs: acdq's own, then the user's, however their editor saved them."""

import codecs
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import yaml
from hydra import initialize_config_dir
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf

from acdq.errors import AcdqError
from acdq.runs.versions import PACKAGE

# Inside the package once installed from a wheel, and beside it in a checkout.
BUILT_IN = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:  # without a mark, as the YAML standard tells them apart
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except UnicodeError:
        raise AcdqError(f"{path} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from None


def _join_lists(params: DictConfig | None) -> None:
    """Hydra takes a sweep as the text `a,b`, and a YAML list is the natural way to write one."""
    values: Any = OmegaConf.to_container(params) if isinstance(params, DictConfig) else {}
    for key, choices in values.items():
        if params and isinstance(choices, list):
            params[key] = ",".join("null" if c is None else str(c) for c in choices)


class _UserFiles(FileConfigSource):
    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = _decode(path)
        if clock := re.search(r"^[^#\n]*: +(\d+(:\d\d)+)\s*(#.*)?$", text, re.MULTILINE):
            raise AcdqError(f"{path}: YAML reads {clock[1]} in base 60. Give minutes, or quote it.")
        try:
            header, config = self._get_header_dict(text), OmegaConf.create(text)
            if not isinstance(config, DictConfig) or not isinstance(yaml.safe_load(text), dict):
                raise ValueError("expected lines of the form 'key: value'")
            _join_lists(OmegaConf.select(config, "hydra.sweeper.params"))
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise AcdqError(f"{path}, line {line}: {error.problem}.") from None
        except (yaml.YAMLError, ValueError, AssertionError) as error:
            raise AcdqError(f"{path}: {' '.join(str(error).split())}.") from None
        if path.parent.name in ("experiment", "algo") and not header["package"]:
            header["package"] = "_global_"  # they set top-level keys, and the line is easy to lose
        return ConfigResult(self.provider, self.full_path(), config, header)


class _UserFolders(SearchPathPlugin):
    folders: ClassVar[list[Path]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.append("user", f"user://{folder}")


def add_user_folders(config_dir: str | None, primary: Path = BUILT_IN) -> None:
    """Make Hydra look in `--config-dir` and in ./conf as well."""
    if config_dir and not Path(config_dir).is_dir():
        raise AcdqError(f"--config-dir {config_dir} is not a folder.")
    folders = [Path(name).resolve() for name in (config_dir, "conf") if name]
    _UserFolders.folders = [f for f in folders if f.is_dir() and f != primary.resolve()]
    if _UserFolders not in Plugins.instance().discover(SearchPathPlugin):
        Plugins.instance().register(_UserFiles)
        Plugins.instance().register(_UserFolders)
    OmegaConf.register_new_resolver("product", lambda *factors: math.prod(factors), replace=True)


def user_files(choices: Sequence[tuple[str, str]]) -> list[Path]:
    """The user's files among the chosen (group, option) pairs. One that Hydra hides is an error."""
    files = []
    always = [("", "launch"), *(("base", file.stem) for file in BUILT_IN.glob("base/*.yaml"))]
    for group, option in [*choices, *always]:
        built_in = BUILT_IN / group / f"{option}.yaml"
        for path in (folder / group / built_in.name for folder in _UserFolders.folders):
            if path.is_file() and not built_in.is_file():
                files.append(path)
            elif path.is_file() and path.read_bytes() != built_in.read_bytes():
                raise AcdqError(f"{path} is hidden by the built-in file of that name. Rename it.")
    return files


def refuse_misnamed(group: str, option: str) -> None:
    for folder in _UserFolders.folders:
        for path in (folder / group).glob(f"{option}.*"):
            raise AcdqError(f"{path} must be named {option}.yaml for Hydra to find it.")


@contextmanager
def searching(primary: Path) -> Iterator[None]:
    with initialize_config_dir(str(primary), job_name="acdq", version_base="1.3"):
        yield
