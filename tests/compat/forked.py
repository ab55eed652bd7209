"""Run as a program: torch uses two threads, and then a forked pool calls each entry point."""

import multiprocessing
import sys

import numpy as np
import torch

IMAGE = np.random.default_rng(0).integers(256, size=(200, 200, 3), dtype=np.uint8)
LOGITS = np.random.default_rng(1).normal(size=(4, 200, 200)).astype("f")


def unedited_script():
    import pydensecrf.densecrf as dcrf
    from pydensecrf.utils import unary_from_softmax

    assert dcrf.__name__.startswith("crflayers")
    model = dcrf.DenseCRF2D(200, 200, 4)
    model.setUnaryEnergy(unary_from_softmax(np.exp(LOGITS) / np.exp(LOGITS).sum(0)))
    model.addPairwiseBilateral(9, 50, IMAGE, 3)
    return np.array(model.inference(2))


def work(name):
    import crflayers
    from crflayers.compat import pydensecrf

    pydensecrf.install()
    logits, image = torch.from_numpy(LOGITS)[None], torch.from_numpy(IMAGE).permute(2, 0, 1)[None]
    calls = {
        "stand-in": unedited_script,
        "refine": lambda: crflayers.refine(IMAGE, LOGITS.argmax(0)).labels,
        "layer": lambda: crflayers.DenseCRF(4)(logits, image).detach().exp().numpy(),
        "filter": lambda: crflayers.gaussian_filter(logits, 2).numpy(),
    }
    return calls[name]()


def in_a_fork(name):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(work, (name,)).get(60)


if __name__ == "__main__":
    torch.set_num_threads(2)
    torch.ones(10**6).exp()
    before_the_import = in_a_fork("stand-in") if sys.platform == "linux" else work("stand-in")
    np.testing.assert_allclose(before_the_import, work("stand-in"), atol=1e-5)
    for name in ("stand-in", "refine", "layer", "filter"):
        np.testing.assert_allclose(work(name), in_a_fork(name), atol=1e-5)
    assert torch.get_num_threads() == 2
