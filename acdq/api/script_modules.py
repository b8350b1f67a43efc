"""Making what a script or notebook has registered importable, for workers and for `acdq rerun`.

Each such estimator, agent or task is pickled, with all that it uses from the script, into a module
of its own. From then on that module is a plugin like any other.
"""

import base64
import dataclasses
import functools
import inspect
import io
import os
import re
import sys
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from acdq import registry
from acdq.api import released
from acdq.api.class_digest import Contents, is_importable
from acdq.api.class_source import source
from acdq.errors import AcdqError, describe
from acdq.runs.secrets import variable_held
from acdq.runs.user_files import DIGEST_LINE

_CachedFunction = type(functools.cache(len))
_MAX_BYTES = 20 * 2**20  # of one pickle; more is data, which belongs in a file

# Sweeps keep these modules for ever, so they use only public names.
_MODULE = '''{digest_lines}
"""What acdq.launch found in a script or notebook. The pickle below holds this code."""

{source}

import base64, pickle, sys
import acdq

if sys.version_info[:2] != {python}:
    raise acdq.AcdqError("the {section} from a script or notebook needs Python %d.%d." % {python})
try:
    registered, classes, annotation_names = pickle.loads(base64.b64decode("""
{payload}"""))
except Exception as error:
    raise acdq.AcdqError({refusal!r} + repr(error)) from None
for kind in classes:
    kind.__module__ = __name__
{register}
globals().update(annotation_names)
'''
_REGISTER = {
    "estimator": "acdq.register_estimator({name!r})(registered)",
    "algo": "acdq.register_agent({name!r})(registered)",
    "env": "import gymnasium\ngymnasium.registry[registered.id] = registered",
}
_REFUSAL = (
    "the {section} '{name}' can't be sent from its script or notebook to a worker. Create the "
    "object at fault inside a method, or move the class to a module, such as my_lab.py, and import "
    "that. The cause: "
)


def write_script_modules(folder: Path, tasks: Sequence[Any]) -> dict[tuple[str, str], str]:
    """Return the name of the module that registers each user class or task, by section and name.

    For those that the script itself has registered, a module is written into `folder`.
    """
    folder.mkdir()
    registrations = {("env", task.id): registry.Registration(task, None) for task in tasks}
    plugins = {}
    for (section, name), registration in (registrations | registry.REGISTRATIONS).items():
        plugins[section, name] = module = registration.module or registry.script_module(
            section, name
        )
        if not registration.module:
            refusal = _REFUSAL.format(section=section, name=name)
            try:
                text = _module_text(section, name, registration.kind, refusal)
            except Exception as error:  # the module reports it, only if a run uses this class
                text = f"import acdq\n\nraise acdq.AcdqError({refusal + describe(error)!r})\n"
            (folder / f"{module}.py").write_text(text, encoding="utf-8")
    return plugins


def named_tasks(overrides: Sequence[str]) -> Iterator[Any]:
    """Yield the spec of each Gymnasium task that is registered here and named in the overrides."""
    known = getattr(sys.modules.get("gymnasium"), "registry", {})
    words = {word for override in overrides for word in re.split(r"""[=,'" ]""", override)}
    for name in sorted(words & known.keys()):
        entry = known[name].entry_point
        if isinstance(entry, str) and entry.startswith("__main__:"):
            entry = getattr(sys.modules["__main__"], entry.partition(":")[2], entry)
        if not name.startswith("MinAtar/"):  # acdq registers these itself
            yield dataclasses.replace(known[name], entry_point=entry)


def _module_text(section: str, name: str, registered: Any, refusal: str) -> str:
    """Return the source of a module that unpickles a class or a task, and registers it."""
    classes = [kind for kind in getattr(registered, "__mro__", ()) if not is_importable(kind)]
    sent = registered, classes, _annotation_names(classes)
    _Pickler(file := io.BytesIO()).dump(sent)
    payload = file.getvalue()
    if len(payload) > _MAX_BYTES:
        raise AcdqError(f"it uses {len(payload) / 2**20:.0f} MB of the script's variables.")
    contents = Contents(sent)
    codes = (each.__code__ for each in contents.definitions if inspect.isfunction(each))
    sources = dict.fromkeys(source(code, whole_class=True) for code in codes)
    listing = "\n\n".join(filter(None, sources))
    if variable := variable_held(payload, contents.texts, spelt_out=name + listing):
        raise AcdqError(
            f"it uses the value of ${variable}, which the sweep would store with the class. Read "
            "os.environ inside a method instead."
        )
    return _MODULE.format(
        digest_lines=f"{DIGEST_LINE}{contents.digest}\n{released.digest_line(sent)}",
        section=section,
        source=textwrap.indent(listing, "# "),
        python=tuple(sys.version_info[:2]),
        payload=base64.encodebytes(payload).decode(),
        refusal=refusal,
        register=_REGISTER[section].format(name=name),
    )


def _annotation_names(classes: list[type]) -> dict[str, Any]:
    """Return the variables that quoted annotations need, which pydantic evaluates in the worker."""
    needed = {}
    for kind in classes:
        variables = getattr(sys.modules.get(kind.__module__), "__dict__", {})
        quoted = [text for text in inspect.get_annotations(kind).values() if isinstance(text, str)]
        for name in re.findall(r"(?<![\w.'\"])\w+", " ".join(quoted)):
            if name in variables:
                needed[name] = variables[name]
    return needed


class _Pickler(cloudpickle.Pickler):
    """Handles the objects that cloudpickle would copy or name wrongly."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CachedFunction) and not is_importable(value):
            is_bounded = value.cache_parameters()["maxsize"] is not None
            return functools.lru_cache if is_bounded else functools.cache, (value.__wrapped__,)
        for module, name in (os, "environ"), (dataclasses, "MISSING"):
            if value is getattr(module, name):
                return getattr, (module, name)
        return super().reducer_override(value)
