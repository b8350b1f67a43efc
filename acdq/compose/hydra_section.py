"""A run's `hydra` section: what `${hydra:…}` can refer to, and what its config.yaml stores.

A run's name follows from its settings, which may refer to this section, while the section's
folders follow from the name. So the settings see only the part that is known before the name.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from acdq.compose.overrides import key_of
from acdq.compose.resolve import Resolver
from acdq.compose.variables import variables_read
from acdq.errors import AcdqError
from acdq.runs.folder import Data
from acdq.runs.secrets import conceal, possible_secrets
from acdq.runs.variables import extra_variables


def env_set(hydra: Data) -> Data:
    """Return `hydra.job.env_set` without the variables of `env_copy`, which are never stored."""
    job = hydra["job"]
    return {name: value for name, value in job["env_set"].items() if name not in job["env_copy"]}


def known_before_naming(hydra: Data, overrides: Sequence[str]) -> Data:
    """Return the part of a composed `hydra` section that a run's settings may refer to.

    `overrides` are the run's overrides that acdq applies itself, after Hydra has composed.
    """
    job = hydra["job"]
    form = job["config"]["override_dirname"]
    texts = [text.replace("${", "\\${") for text in [*hydra["overrides"]["task"], *overrides]]
    shown = (t for t in texts if key_of(t) not in form["exclude_keys"])
    dirname = form["item_sep"].join(text.replace("=", form["kv_sep"]) for text in sorted(shown))
    runtime = "cwd", "choices", "version", "version_base", "config_sources"
    return {
        "job": {
            "name": job["name"],
            "config_name": job["config_name"],
            "override_dirname": dirname,
        },
        "runtime": {key: hydra["runtime"][key] for key in runtime},
        "overrides": {"task": texts},
    }


class HydraSection:
    """Resolves the environment variables and the callbacks in one run's `hydra` section.

    `known` is from `known_before_naming`, and `data` is the rest of the run's unresolved config.
    """

    def __init__(self, hydra: Data, known: Data, data: Data, resolver: Resolver) -> None:
        self._hydra = hydra
        self._known = known
        self._resolver = resolver
        self.variables: dict[str, str] = {}  # those that can be resolved before the run is named
        for name, value in env_set(hydra).items():
            with suppress(AcdqError):  # `stored` tries again with the name, and reports a fault
                config = data | {"hydra": known | {"variable": value}}
                self.variables[name] = str(resolver.value_at(config, "hydra", "variable"))

    def stored(self, data: Data, name: str, number: int) -> Data:
        """Return the `hydra` section to store in a run's config.yaml. `number` is its `job.num`.

        The user's environment variables stay as `${oc.env:…}` references, for the worker to read.
        """
        with extra_variables(self.variables):
            config = data | {"hydra": self._with_folders(data, name, number)}
            section = self._resolver.value_at(config, "hydra")
        variables = self._with_references(section["job"]["env_set"])
        if not self._hydra["callbacks"]:
            return {"job": {"env_set": variables}}
        secrets = variables_read(self._hydra["callbacks"]) & {*possible_secrets()}
        callbacks = conceal(section["callbacks"], secrets)
        return section | {"job": section["job"] | {"env_set": variables}, "callbacks": callbacks}

    def _with_folders(self, data: Data, name: str, number: int) -> Data:
        """Return the unresolved section, with the folders and job number that Hydra would add."""
        out = Path(str(data.get("out"))).expanduser().absolute()
        job = {"num": number, "id": str(number), "env_set": env_set(self._hydra)}
        return self._known | {
            "job": self._known["job"] | job,
            "runtime": self._known["runtime"] | {"output_dir": str(out / name)},
            "run": {"dir": str(out / name)},
            "sweep": {"dir": str(out), "subdir": name},
            "output_subdir": self._hydra["output_subdir"],
            "callbacks": self._hydra["callbacks"],
        }

    def _with_references(self, resolved: Data) -> dict[str, str]:
        """Return the resolved `env_set`, with `${oc.env:…}` put back for each variable it read."""
        variables = {}
        for name, value in resolved.items():
            if not name or "=" in name or "\0" in f"{name}{value}":
                raise AcdqError(f"hydra.job.env_set: '{name}' can't be set in an environment.")
            read = variables_read(self._hydra["job"]["env_set"][name])
            if read & resolved.keys():  # PATH=${oc.env:PATH}:more has by now added `more` twice
                value = self.variables.get(name, value)
            variables[name] = conceal(str(value), read)
        return variables
