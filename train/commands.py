"""Runs `train`, `eval` and `predict` under Hydra."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from crflayers.io.checkpoints import KEY, read_checkpoint

from .assembly import Config, build_crf, build_network, crf_arguments, is_built_in, is_untrained
from .data.dataset import Segmentation
from .evaluate import evaluate, predict
from .inference import Predictor
from .weights import load_parts

CONFIGS = "pkg://crflayers.configs"


def _keys(overrides: Sequence[str]) -> list[str]:
    return [override.lstrip("+~").partition("=")[0] for override in overrides]


def _with_overrides(stored: Config, config: Config, group: str, keys: Sequence[str]) -> Config:
    """A checkpoint's group with the command line's single keys, unless that chooses the whole group."""
    if group in keys:
        return config[group]
    names = {key.split(".")[1] for key in keys if key.startswith(f"{group}.")}
    return stored[group] | {name: config[group][name] for name in names if name in config[group]}


def _restored(config: Config, keys: Sequence[str]) -> tuple[Config, Config | None, dict[str, Any]]:
    """The config, the CRF's arguments and the weights that a checkpoint gives."""
    checkpoint = read_checkpoint(config["checkpoint"])
    stored, arguments, state = checkpoint[KEY]["config"], checkpoint[KEY]["crf"], checkpoint["state_dict"]
    config = config | {group: _with_overrides(stored, config, group, keys) for group in ("data", "model")}
    if not config["data"]["logits"] and "model" not in keys and not is_built_in(config["model"]):
        raise ValueError(
            f"{config['checkpoint']} names the code {config['model'].get('_target_')!r}, "
            "and a file's code is never run; "
            "give the same model= options as in training"
        )
    fresh = crf_arguments(config["crf"], config["data"]["num_classes"])
    if arguments is None or fresh is None or "crf" in keys or "crf.file" in keys:
        return config, fresh, {key: value for key, value in state.items() if not key.startswith("crf.")}
    changed = {key.split(".")[1].removesuffix("_options") for key in keys if key.startswith("crf.")}
    if changed - {"iterations", "skip", "shortcuts"}:
        raise ValueError(
            "of a trained CRF only crf.iterations, crf.skip and crf.shortcuts can change; "
            "crf=NAME starts an untrained one"
        )
    return config, arguments | {name: fresh[name] for name in changed}, state


def make_predictor(config: Config, overrides: Sequence[str] = (), *, labelled: bool = True) -> tuple[Config, Predictor]:
    arguments, state = crf_arguments(config["crf"], config["data"]["num_classes"]), None
    if config["checkpoint"]:
        config, arguments, state = _restored(config, _keys(overrides))
    elif not config["data"]["logits"] and is_untrained(config["model"]):
        raise ValueError("there is no trained network: give checkpoint=FILE, model.weights=FILE or data.logits=FOLDER")
    split = config["eval"]["split"] or config["data"]["val_split"] or "val"
    data, crf, network = Segmentation(config["data"], split, labelled=labelled), build_crf(arguments), None
    if not config["data"]["logits"]:
        network = build_network(config["model"], config["data"]["num_classes"], load=state is None)
    if state is not None:
        load_parts(network, crf, state, config["checkpoint"])
    return config, Predictor(network, None if config["predict"]["logits"] else crf, data, config["eval"])


def resolved(config: DictConfig) -> Config:
    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return plain


def compose(overrides: Sequence[str]) -> Config:
    """The config that a command line would give, for scripts."""
    with hydra.initialize_config_module(CONFIGS.removeprefix("pkg://"), version_base="1.3"):
        return resolved(hydra.compose("config", list(overrides)))


def _run_job(command: str, program: str, given: DictConfig) -> int:
    context, config = HydraConfig.get(), resolved(given)
    overrides = list(context.overrides.task)
    if context.mode == RunMode.MULTIRUN:
        config["output_dir"] = context.runtime.output_dir
        print(f"\njob {context.job.num}: {' '.join(overrides)}", flush=True)
    if command != "train":
        return (evaluate if command == "eval" else predict)(
            *make_predictor(config, overrides, labelled=command == "eval")
        )
    from .fit import train  # Lightning takes seconds to import

    # DDP starts its other processes with this command line, which must name this one job and its folder.
    sys.argv = [program, command, *overrides, f"output_dir='{config['output_dir']}'"]
    return train(config)


def run(command: str, arguments: Sequence[str]) -> int:
    statuses, original, mistakes = [0], sys.argv, list[Exception]()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise instead of printing a traceback

    @hydra.main(CONFIGS, "config", version_base="1.3")
    def job(config: DictConfig) -> None:
        try:
            statuses.append(1 if mistakes else _run_job(command, original[0], config))
        except (ValueError, OSError, FloatingPointError, OmegaConfBaseException) as error:
            mistakes.append(error)  # Hydra would print a report of its own

    try:
        sys.argv = [
            f"crflayers {command}",
            *sorted(arguments, key=lambda argument: argument not in ("-m", "--multirun")),
        ]
        job()
        if mistakes:
            raise mistakes[0]
    except (HydraException, OmegaConfBaseException) as error:
        raise ValueError(str(error).partition("Config search path")[0].partition("full_key")[0]) from error
    except (ValueError, OSError) as error:
        # A data loader's worker wraps an error in its whole traceback, which ends with the error.
        if "in DataLoader worker" not in str(error):
            raise
        raise ValueError(str(error).strip().splitlines()[-1].partition(": ")[2]) from error
    finally:
        sys.argv = original
    return max(statuses)
