"""Refuses keys that nothing reads, and values of the wrong kind, before any work starts."""

import difflib
import math
from collections.abc import Callable, Iterator
from typing import Any

from .assembly import Config
from .losses import LOSSES

Rule = tuple[Callable[[Any], bool], str]
# Their keys are arguments of something, which refuses those that it does not know.
_OPEN = ("trainer", "model", "logger", "callbacks", "crf", "optim.optimizer")
_SET_ELSEWHERE = {
    "optim.optimizer.lr": "optim.network_lr, optim.head_lr or optim.crf_lr",
    "optim.optimizer.weight_decay": "optim.weight_decay",
    "optim.lr": "optim.network_lr, optim.head_lr or optim.crf_lr",
}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _whole(least: int) -> Rule:
    return lambda v: isinstance(v, int) and _is_number(v) and v >= least, f"a whole number from {least}"


def _one_of(*choices: Any) -> Rule:
    return lambda v: v in choices, " or ".join(str(choice).lower() for choice in choices)


def _list_of(rule: Rule, length: int | None = None) -> Rule:
    def holds(value: Any) -> bool:
        return isinstance(value, list) and len(value) == (length or max(len(value), 1)) and all(map(rule[0], value))

    return holds, f"a list{f' of {length}' if length else ''}, each {rule[1]}"


def _either(*rules: Rule) -> Rule:
    return lambda v: any(holds(v) for holds, _ in rules), ", or ".join(text for _, text in rules)


_NULL: Rule = (lambda v: v is None, "null")
_TEXT: Rule = (lambda v: isinstance(v, str), "text")
_LIST: Rule = (lambda v: isinstance(v, list), "a list")
_POSITIVE: Rule = (lambda v: _is_number(v) and v > 0, "a positive number")
_FROM_ZERO: Rule = (lambda v: _is_number(v) and v >= 0, "a number from 0")
_RULES: dict[str, Rule] = {
    "seed crf_from_epoch": _whole(0),
    "checkpoint_every data.late_epoch": _either(_whole(0), _NULL),
    "keep_crf data.balance data.flip data.scan eval.flip predict.logits": _one_of(True, False),
    "crf.unit_steps crf.recompute crf.shortcuts": _one_of(True, False),
    "freeze_network freeze_batch_norm": _one_of(True, False, "encoder"),
    "loss": _one_of(*LOSSES),
    "class_weights": _either(_list_of(_FROM_ZERO), _one_of("median_frequency"), _NULL),
    "crf_loss.weight optim.network_lr optim.crf_lr optim.weight_decay optim.poly_power": _FROM_ZERO,
    "crf.compatibility_noise crf_loss.attention": _FROM_ZERO,
    "crf.temperature crf_loss.temperature crf_loss.sigma_space crf_loss.sigma_color eval.boundary_ratio": _POSITIVE,
    "optim.head_lr": _either(_FROM_ZERO, _NULL),
    "optim.warmup_steps data.num_workers data.strokes eval.pictures eval.boundary_width": _whole(0),
    "crf_loss.downscale data.batch_size data.num_classes data.size data.train_count data.val_count": _whole(1),
    "model.pad_multiple trainer.accumulate_grad_batches trainer.num_nodes": _whole(1),
    "trainer.max_steps": _whole(-1),
    "trainer.max_epochs": _either(_whole(-1), _NULL),
    "data.crop_size": _either(_whole(1), _list_of(_whole(1), 2), _NULL),
    "data.scales": (lambda v: _list_of(_POSITIVE, 2)[0](v) and v[0] <= v[1], "a positive number, or [least, most]"),
    "data.color_jitter": _either(_FROM_ZERO, _list_of(_FROM_ZERO, 4)),
    "data.exif": _one_of("auto", "apply", "ignore"),
    "data.image_range": _either(
        _POSITIVE, (lambda v: _list_of((_is_number, ""), 2)[0](v) and v[0] < v[1], "[black, white]"), _NULL
    ),
    "data.first_label": _either(_whole(0), _NULL),
    "data.label_values": _either(_list_of(_whole(0)), _NULL),
    "data.palette": _either(_LIST, _TEXT, _NULL),
    "data.class_names": _either(_LIST, _NULL),
    "eval.scales": _list_of(_POSITIVE),
    "eval.window": _either(_whole(1), _NULL),
    "eval.overlap": (lambda v: _is_number(v) and 0 <= v < 1, "a share in [0, 1)"),
    "crf.keep_areas": _one_of(True, False, "labels"),
    "crf.per_class": _one_of(True, False, "matrix"),
    "crf.skip": _either(_one_of(True, False, "unless_mf"), _NULL),
    "crf.kernels crf.solver_options": (lambda v: isinstance(v, dict), "a mapping"),
    "model.mean": _list_of((_is_number, "a number")),
    "model.std": _list_of(_POSITIVE),
}
_AS_LISTS = {
    "data.scales": 2,
    "eval.scales": 1,
    "eval.against": 1,
    "model.ignore_keys": 1,
    "model.mean": 3,
    "model.std": 3,
}
_AS_TEXT = ("output_dir", "checkpoint", "resume", "data.logits", "model.weights", "model.crf_features", "crf.file")


def leaves(config: Config, prefix: str = "") -> dict[str, Any]:
    """By dotted key."""
    found: dict[str, Any] = {}
    for key, value in config.items():
        found |= leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return found


def _places(config: Config, keys: Any) -> Iterator[tuple[str, Config, str]]:
    """Each key that the config has, with the mapping that holds it and its name there."""
    for key in keys:
        group, _, name = key.rpartition(".")
        if name in (holder := config[group] if group else config):
            yield key, holder, name


def check_keys(config: Config, known: Config, text: str) -> None:
    """A key of the user's own is fine if `text`, the unresolved config, refers to it."""
    names = leaves(known)
    for key in leaves(config):
        is_used = any(f"${{{key.rsplit('.', depth)[0]}{end}" in text for depth in (0, 1) for end in "}.")
        is_open = key in _OPEN or key.startswith(tuple(f"{group}." for group in _OPEN))
        if key in _SET_ELSEWHERE or not (key in names or is_open or is_used):
            hint = _SET_ELSEWHERE.get(key) or " or ".join(difflib.get_close_matches(key, names, 2))
            raise ValueError(f"nothing reads {key}" + (f"; use {hint}" if hint else ""))


def check_values(config: Config) -> None:
    """Also turns a single value into a list where one is meant, and a path of digits into text."""
    for group in ("data", "model", "crf", "trainer", "optim", "eval", "predict", "crf_loss"):
        if not isinstance(config[group], dict):
            raise ValueError(f"{group} is a group of keys, and cannot be {config[group]!r}")
    for key, holder, name in _places(config, _AS_LISTS):
        if not isinstance(holder[name], list):
            holder[name] = [] if holder[name] is None else [holder[name]] * _AS_LISTS[key]
    for _, holder, name in _places(config, _AS_TEXT):
        holder[name] = str(holder[name]) if _is_number(holder[name]) else holder[name]
    for keys, (holds, wanted) in _RULES.items():
        for key, holder, name in _places(config, keys.split()):
            if not holds(holder[name]):
                raise ValueError(f"{key} must be {wanted}; got {holder[name]!r}")
    if config["data"]["crop_size"] is None and config["data"]["batch_size"] != 1:
        raise ValueError("whole images differ in size, so data.crop_size=null needs data.batch_size=1")
    weights, classes = config["class_weights"], config["data"]["num_classes"]
    if isinstance(weights, list) and (len(weights) != classes or not any(weights)):
        raise ValueError(f"class_weights needs a number for each of the {classes} classes, not all zero")
