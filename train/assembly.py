"""From a resolved config to the network and the CRF."""

from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from crflayers import DenseCRF
from crflayers.io.settings import preset_or_file
from crflayers.layers.kernels import as_kernel

from . import networks
from .weights import load_weights, read_weights

Config = dict[str, Any]
_BUILT_IN = {
    f"crflayers.train.networks.{builder.__name__}": builder for builder in (networks.deeplabv3plus, networks.deeplabv3)
}


def is_built_in(model: Config) -> bool:
    return model.get("_target_") in _BUILT_IN


def is_untrained(model: Config) -> bool:
    """Whether a built-in network would have random layers: only DeepLabv3 is pretrained as a whole."""
    is_whole = _BUILT_IN.get(model["_target_"]) is networks.deeplabv3 and model["pretrained"]
    return is_built_in(model) and not (model["weights"] or is_whole)


def build_network(model: Config, classes: int, *, load: bool = True) -> networks.Network:
    """Without `load`, nothing is read or downloaded: a checkpoint is about to bring the weights."""
    arguments = dict(model)
    wrapper = {key: arguments.pop(key) for key in ("mean", "std", "pad_multiple") if key in arguments}
    weights, ignore = arguments.pop("weights", None), arguments.pop("ignore_keys", ())
    if is_built_in(arguments):
        builder: Any = _BUILT_IN[arguments.pop("_target_")]
        module = builder(
            classes, **(arguments if load and (not weights or ignore) else arguments | {"pretrained": None})
        )
    else:
        try:
            module = instantiate(arguments, _convert_="all")
        except InstantiationException as error:
            raise ValueError(f"cannot build model._target_: {error}") from error
    if load and weights:
        load_weights(module, read_weights(weights), weights, ignore)
    return networks.Network(module, classes, **wrapper)


def _per_class(kernel: Config, classes: int) -> Config:
    return kernel | {"weight": as_kernel(kernel).weight.expand(classes).tolist()}


def crf_arguments(crf: Config, classes: int) -> Config | None:
    """The keyword arguments of DenseCRF as plain data, or None for `crf=none`."""
    arguments = {key: value for key, value in crf.items() if key not in ("file", "solver_options", "per_class")}
    if arguments.get("solver") is None:
        return None
    arguments["kernels"] = [kernel for kernel in crf["kernels"].values() if kernel]
    arguments["solver"] = {"name": crf["solver"], **crf["solver_options"]}
    if crf["file"]:
        arguments |= preset_or_file(crf["file"])
    if crf["per_class"]:
        arguments["kernels"] = [_per_class(kernel, classes) for kernel in arguments["kernels"]]
    if arguments["skip"] == "unless_mf":
        solver = arguments["solver"]
        arguments["skip"] = (solver if isinstance(solver, str) else solver["name"]) != "mf"
    return {"num_classes": classes, **arguments}


def build_crf(arguments: Config | None) -> DenseCRF | None:
    try:
        return None if arguments is None else DenseCRF(**arguments)
    except TypeError as error:
        raise ValueError(f"bad crf option: {error}") from error
