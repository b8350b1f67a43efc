"""Run folders with made-up numbers, in the format that training writes."""

import hashlib
import json
import zlib
from pathlib import Path

import numpy as np

from acdq.runs.folder import FORMAT, RunFolder

ESTIMATORS = {
    "ac_td3": "action_candidate",
    "td3": "clipped_double",
    "sac": "clipped_double",
    "ddpg": "single",
    "redq": "random_subset",
    "droq": "clipped_double",
    "tqc": "truncated_quantiles",
    "sd3": "softmax_double",
    "ac_cdq": "action_candidate",
    "clipped_double_q": "clipped_double",
    "double_q": "double",
    "q": "single",
}
BANDIT_BIASES = {
    "single": 0.009,
    "double": -0.004,
    "clipped_double": -0.005,
    "action_candidate": 0.003,
}


def deep_run(
    out: Path,
    algo="ac_td3",
    env="ant",
    k=None,
    seed=0,
    *,
    score=1000.0,
    bias=-5.0,
    lines=10,
    settings=None,
    late=None,
    evaluation=None,
    **record,
) -> RunFolder:
    """Write a run whose return rises to about `score`. Its summary has `score` and `bias`.

    `late` holds further figures of the summary, such as target_lift, by name. `evaluation` is a
    function from the step to metrics that replace the made-up ones. `record` overrides run.json.
    """
    late = late or {}
    settings = {
        "algo.name": algo,
        "algo.gamma": 0.99,
        "algo.hidden": [256, 256],
        **({"algo.temperature": 1.0} if algo == "sac" else {"algo.noise": 0.1}),
        "env.name": env,
        "env.id": f"{env.capitalize()}-v5",
        "env.kwargs": {},
        "estimator.name": ESTIMATORS.get(algo, "single"),
        **({} if k is None else {"k": k}),
        "steps": lines * 1000,
        "eval.every": 5000,
        "eval.episodes": 10,
    } | (settings or {})
    rng = np.random.default_rng([seed, zlib.crc32(json.dumps(settings).encode())])
    metrics = []
    for index, noise in enumerate(rng.normal(1, 0.05, (lines, 3)).tolist(), start=1):
        level = score * (1 - 0.01 ** (index / lines))
        line = {
            "step": index * 1000,
            "train/return": 0.9 * level * noise[0],
            "train/episodes": index,
            "train/truncated": 1,
            "train/critic_loss": noise[1],
            "train/actor_loss": -noise[2],
            "time/steps_per_second": 100 * noise[0],
        }
        if index % 5 == 0:
            true = level * noise[1] / 10
            line |= {
                "eval/return": level * noise[1],
                "eval/return_std": noise[2],
                "eval/length": 1000.0,
                "eval/truncated": 1.0,
                "eval/value_estimate": true + bias * noise[2],
                "eval/value_true": true,
                "eval/bias": bias * noise[2],
                "time/eval_seconds": noise[0],
            }
            line |= {f"eval/{name}": value * noise[2] for name, value in late.items()}
            line |= evaluation(line["step"]) if evaluation else {}
        metrics.append(line)
    summary = {"return_last_30pct": score, "bias_last_30pct": bias}
    summary |= {f"{name}_last_30pct": value for name, value in late.items()}
    return _write(out, "deep", settings, seed, metrics, summary, record)


def grid_run(
    out: Path, algo="q", size=3, k=None, seed=0, *, bias=1.0, settings=None, **record
) -> RunFolder:
    settings = {
        "algo.name": algo,
        "env.name": "gridworld",
        "env.size": size,
        "estimator.name": ESTIMATORS[algo],
        **({} if k is None else {"k": k}),
        "steps": 10_000,
        "trials": 10_000,
    } | (settings or {})
    optimal = 5 * 0.95 ** (2 * size - 2) - sum(0.95**i for i in range(2 * size - 2))
    metrics = [
        {
            "step": step,
            "eval/reward": step / 10_000 / (1 + abs(bias)) - 1,
            "eval/reward_se": 0.01,
            "eval/value_estimate": (optimal + bias) * min(1, step / 5_000),
            "eval/value_estimate_se": 0.04,
            "eval/value_true": optimal,
        }
        for step in range(500, 10_001, 500)
    ]
    summary = {
        "reward_last_1000": metrics[-1]["eval/reward"],
        "reward_last_1000_se": 0.01,
        "start_value": optimal + bias,
        "start_value_se": 0.04,
        "optimal_value": optimal,
    }
    return _write(out, "tabular", settings, seed, metrics, summary, record)


def bandit_run(
    out: Path, estimator, ads=30, visitors=30_000, rate=0.05, seed=0, *, bias=None, k=0.15, **record
) -> RunFolder:
    settings = {
        "algo.name": "bandit",
        "env.name": "ads",
        "env.ads": ads,
        "env.visitors": visitors,
        "env.min_rate": 0.02,
        "env.max_rate": rate,
        "estimator.name": estimator,
        **({"k": k} if estimator == "action_candidate" else {}),
        "steps": 1,
        "trials": 2000,
    }
    if bias is None:
        bias = BANDIT_BIASES[estimator] * (20_000 * rate * ads / visitors) ** 0.5
    summary = {"bias": bias, "bias_se": 1e-4, "bias_squared": bias**2, "variance": 2e-5}
    summary["mse"] = bias**2 + 2e-5
    metrics = [{"step": 1} | {f"eval/{key}": value for key, value in summary.items()}]
    return _write(out, "bandit", settings, seed, metrics, summary, record)


def bandit_presets() -> list[tuple[int, int, float]]:
    """Return (ads, visitors, max_rate) of the five sweeps, each setting once."""
    ads, rates = range(10, 101, 10), [n / 100 for n in range(3, 11)]
    points = {(30, visitors, 0.05) for visitors in range(30_000, 300_001, 30_000)}
    points |= {(n, visitors, 0.05) for n in ads for visitors in (30_000, 10_000 * n)}
    points |= {(30, visitors, rate) for rate in rates for visitors in (30_000, 300_000)}
    return sorted(points)


def _write(out, family, settings, seed, metrics, summary, record) -> RunFolder:
    finished = record.get("status", "finished") == "finished"
    if not finished:
        metrics = metrics[: 0 if record["status"] == "queued" else len(metrics) // 2]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:10]
    folder = RunFolder(out / f"{family}-{digest}-seed{seed}")
    folder.path.mkdir(parents=True)
    defaults = {
        "format": FORMAT,
        "status": "finished",
        "family": family,
        "algo": settings["algo.name"],
        "env": settings["env.name"],
        "estimator": settings["estimator.name"],
        "k": settings.get("k"),
        "seed": seed,
        "step": metrics[-1]["step"] if metrics else 0,
        "steps": settings["steps"],
        "group": digest,
        "wandb_id": f"{digest}-{seed}",
        "settings": settings,
        "summary": summary if finished else {},
        "error": None,
        "notes": [],
        "versions": {"code": "0123abcd"},
    }
    folder.write_record(defaults | record, sync=False)
    if metrics:
        folder.metrics_file.write_text("".join(json.dumps(line) + "\n" for line in metrics))
    return folder
