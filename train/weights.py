"""Loads a network's weights from the hub or from a file. No key is dropped silently."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from torch import Tensor, nn

from crflayers.io.checkpoints import KEY, load_tensors, with_prefix
from crflayers.io.files import existing_file

NETWORK_PREFIX = "network.model."


@contextmanager
def downloading(what: str, instead: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each hub client has its own errors for being offline
        raise ConnectionError(
            f"cannot get {what} ({type(error).__name__}: {str(error)[:120]}); if you are offline, set {instead}"
        ) from error


def read_weights(path: str) -> dict[str, Tensor]:
    """A state dict: bare, inside a checkpoint, or in a safetensors file."""
    if str(path).endswith(".safetensors"):
        from safetensors.torch import load_file

        return load_file(existing_file(path))
    state = load_tensors(path)
    if isinstance(state, dict) and KEY in state:
        return with_prefix(state["state_dict"], NETWORK_PREFIX)
    for wrapper in ("state_dict", "model", "model_state_dict"):
        if isinstance(state, dict) and isinstance(state.get(wrapper), dict):
            state = state[wrapper]
    if not isinstance(state, dict) or not state or not all(isinstance(value, Tensor) for value in state.values()):
        raise ValueError(f"{path} holds no state dict")
    return with_prefix(state, "module.") if all(key.startswith("module.") for key in state) else state


def load_parts(network: nn.Module | None, crf: nn.Module | None, state: dict[str, Tensor], source: object) -> None:
    """From the state dict of a checkpoint. A CRF stays as it is if the checkpoint has none."""
    if network is not None:
        load_weights(network, with_prefix(state, "network."), source)
    if crf is not None and with_prefix(state, "crf."):
        load_weights(crf, with_prefix(state, "crf."), source)


def load_weights(module: nn.Module, state: Mapping[str, Tensor], source: object, ignore: Sequence[str] = ()) -> None:
    """Keys that start with one of `ignore` are left out on both sides, and named."""
    own = module.state_dict()
    skipped = sorted(key for key in {*own, *state} if key.startswith(tuple(ignore)))
    faults = {
        "missing": [key for key in own if key not in state and not key.endswith("num_batches_tracked")],
        "unexpected": [key for key in state if key not in own],
        "of another shape": [key for key in own if key in state and state[key].shape != own[key].shape],
    }
    faults = {kind: [key for key in keys if key not in skipped] for kind, keys in faults.items()}
    if any(faults.values()):
        listed = "; ".join(f"{len(keys)} {kind} ({', '.join(keys[:3])})" for kind, keys in faults.items() if keys)
        raise ValueError(
            f"the keys of {source} do not match: {listed}. To leave some out, list their prefixes in model.ignore_keys"
        )
    if skipped:
        print(f"not loaded from {source}: {', '.join(skipped)}", file=sys.stderr)
    nn.Module.load_state_dict(module, {key: value for key, value in state.items() if key not in skipped}, strict=False)
