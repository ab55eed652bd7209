import gc
import multiprocessing
import resource
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader

from crflayers import DenseCRF, gaussian_filter, use_backend
from crflayers.ops import backends, native
from tests.helpers import python, scene


@torch.no_grad()
def refined(seed):
    return DenseCRF(5)(*scene(seed, 240)[:2])


def test_importing_loads_no_optional_package():
    code = (
        "import sys, torch, crflayers.cli; crflayers.project_simplex(torch.ones(2)); "
        "print([m for m in ('lightning', 'hydra', 'triton', 'optuna') if m in sys.modules])"
    )
    assert python("-c", code).stdout.strip() == "[]"


def test_the_device_picks_the_back_end_and_users_override_it(monkeypatch):
    cpu = torch.device("cpu")
    assert [backends.select(d)[0] for d in (cpu, torch.device("cuda"), torch.device("mps"))] == [
        "native",
        "triton",
        "torch",
    ]
    assert backends.select(cpu, torch.float64)[0] == "torch"
    monkeypatch.setenv("CRFLAYERS_BACKEND", "torch")
    assert backends.select(cpu)[0] == "torch"
    with use_backend("native"):
        assert backends.select(cpu)[0] == "native"
    with pytest.raises(ValueError, match="torch, native, triton"), use_backend("cuda"):
        pass


def test_without_the_compiled_library_torch_serves_with_one_warning(tmp_path):
    code = "import torch, crflayers\nfor _ in range(2): print(crflayers.project_simplex(torch.zeros(2)).tolist())"
    result = python("-W", "always::UserWarning", "-c", code, CRFLAYERS_NATIVE_DIR=str(tmp_path))
    assert result.stdout.split("\n")[:2] == ["[0.5, 0.5]"] * 2
    assert result.stderr.count("it was not compiled") == 1


@pytest.mark.parametrize("name", ["baseline", "avx2"])
def test_every_instruction_set_matches_the_reference(name):
    if native.c.INSTRUCTION_SETS.index(name) >= native.c.INSTRUCTION_SETS.index(native.c.instruction_set):
        pytest.skip("this processor has no other instruction set to try")
    code = (
        f"import pytest, sys, crflayers.ops.native as n; assert '{name}' in n.description; "
        "sys.exit(pytest.main(sys.argv[1:]))"
    )
    result = python(
        "-c",
        code,
        "-q",
        "tests/ops/test_native.py",
        "-k",
        "not equal_the and not extreme",
        CRFLAYERS_ISA=name,
        HYPOTHESIS_PROFILE="brief",
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_other_python_threads_run_during_a_kernel(monkeypatch):
    ticks, during, stop, kernel = [0], [], threading.Event(), native.c.library.crf_message

    def tick():
        while not stop.wait(0.001):
            ticks[0] += 1

    def watched(*arguments):
        before, status = ticks[0], kernel(*arguments)
        during.append(ticks[0] - before)
        return status

    monkeypatch.setattr(native.c.library, "crf_message", watched)
    threading.Thread(target=tick).start()
    gaussian_filter(torch.ones(1, 16, 700, 700), 150, normalization="none")
    stop.set()
    assert during[0] > 5


def test_calls_from_several_threads_agree():
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(refined, [0, 1] * 4))
    assert all(torch.equal(result, results[index % 2]) for index, result in enumerate(results))
    assert torch.equal(results[0], refined(0))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers_after_use_in_the_parent(threads):
    threads(2)
    expected = refined(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loader = DataLoader([0, 0], None, collate_fn=refined, num_workers=2, multiprocessing_context="fork", timeout=60)
        assert [torch.equal(result, expected) for result in loader] == [True, True]


def test_a_call_leaves_no_tensor_to_the_garbage_collector():
    refined(0)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        refined(0)
        gc.collect()
        assert not any(isinstance(item, torch.Tensor) for item in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_hundreds_of_calls_do_not_grow():
    def resident():
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * resource.getpagesize()

    crf, (logits, image, _) = DenseCRF(5, iterations=1), scene(size=240)
    with torch.no_grad():
        for call in range(300):
            crf(logits, image)
            if call == 50:
                warm = resident()
    assert resident() - warm < 50e6  # one leaked result per call would be 290 MB
