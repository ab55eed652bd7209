"""Whatever runs in pydensecrf gives the same result in the stand-in."""

import multiprocessing

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from crflayers.compat import pydensecrf as ours
from tests.helpers import python

theirs, their_utils = pytest.importorskip("pydensecrf.densecrf"), pytest.importorskip("pydensecrf.utils")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

WIDTH = st.one_of(st.integers(1, 40), st.floats(0.5, 40), st.floats(1, 40).map(np.float32), st.just(-3))
CONTAINER = st.sampled_from([tuple, list, np.array])
SHAPE = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)
RANDOM = st.integers(0, 99).map(np.random.default_rng)


def widths(least=1, most=4):
    return st.one_of(WIDTH, st.builds(lambda f, x: f(x), CONTAINER, st.lists(WIDTH, min_size=least, max_size=most)))


def arrays(values, dtypes):
    return st.builds(
        lambda rng, shape, dtype, order: values(rng, shape).astype(dtype, order),
        RANDOM,
        SHAPE,
        st.sampled_from(dtypes),
        st.sampled_from("CF"),
    )


IMAGES = arrays(lambda rng, shape: 200 * rng.random(shape), ["u1", "i2", "f4", "f8", "?"])
LABELS = arrays(lambda rng, shape: rng.integers(-1, 4, shape).clip(min=-(shape[0] == 5)), ["u1", "i4", "i8"])
SOFTMAX = arrays(lambda rng, shape: rng.random(shape) ** 9 * (rng.random(shape) > 0.2), ["f2", "f4", "f8", "u1"])
SHARE = st.floats(0.05, 0.95)
CALLS = {
    "unary_from_labels": (LABELS, st.integers(2, 5), SHARE, st.sampled_from([True, False, None, 0, 1, 2, np.True_])),
    "compute_unary": (LABELS, st.integers(3, 5), SHARE),
    "unary_from_softmax": (SOFTMAX, st.one_of(st.none(), SHARE, st.just(1)), st.sampled_from([None, 1e-5, 0.1, 0])),
    "softmax_to_unary": (SOFTMAX, st.one_of(SHARE, st.just(1))),
    "create_pairwise_gaussian": (widths(), SHAPE),
    "create_pairwise_bilateral": (widths(0, 3), widths(0, 3), IMAGES, st.integers(-3, 3)),
    "_create_pairwise_gaussian_2d": (WIDTH, WIDTH, SHAPE),
    "_create_pairwise_bilateral_2d": (*[WIDTH] * 5, RANDOM.map(lambda rng: rng.integers(256, size=(3, 4, 4)))),
}


@pytest.mark.parametrize("name", CALLS)
@given(data=st.data())
def test_utils(name, data):
    arguments = data.draw(st.tuples(*CALLS[name]))
    try:
        expected = getattr(their_utils, name)(*arguments)
    except (IndexError, TypeError, ValueError):
        assume(False)
    actual = getattr(ours.utils, name)(*arguments)
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-7)


KERNEL = st.tuples(
    st.sampled_from(["Gaussian", "Bilateral", "Energy"]),
    widths(2),
    widths(3),
    st.integers(0, 2),  # the axes of the compatibility
    st.integers(0, 2),
    st.integers(0, 3),
)


@settings(max_examples=2 * settings().max_examples)
@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 6), st.lists(KERNEL, max_size=3), st.integers(0, 4))
def test_models(width, height, labels, kernels, steps):
    def work(module):
        rng, model = np.random.default_rng(0), module.DenseCRF2D(width, height, labels)
        model.setUnaryEnergy(3 * rng.random((labels, width * height), "f"))
        for kind, sxy, srgb, axes, *modes in kernels:
            image = rng.integers(60, size=(height, width, 3), dtype="B")
            compat = (rng.random((labels,) * axes, "f") - 0.3) * np.float32(2 if modes[1] else 0.05)
            features = 3 * rng.random((1 + axes, width * height), "f")
            given = {"Gaussian": [sxy], "Bilateral": [sxy, srgb, image], "Energy": [features]}[kind]
            getattr(model, f"addPairwise{kind}")(*given, compat if axes else float(compat), *modes)
        result = model.inference(steps)
        return np.array(result), model.klDivergence(result)

    (actual, divergence), (expected, their_divergence) = work(ours.densecrf), work(theirs)
    np.testing.assert_allclose(actual, expected, atol=2e-4)
    assert divergence == pytest.approx(their_divergence, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("seed", [5, 13, 193])
def test_a_pixel_on_a_face_of_the_lattice_gets_the_same_simplex(seed):
    def work(module):
        rng = np.random.default_rng(seed)
        width, height = rng.integers(1, 10, 2).tolist()
        model = module.DenseCRF2D(width, height, 3)
        model.setUnaryEnergy(3 * rng.random((3, width * height), "f"))
        sigmas = int(rng.integers(1, 9)), int(rng.integers(1, 20))
        model.addPairwiseBilateral(*sigmas, rng.integers(60, size=(height, width, 3), dtype="B"), 1.5)
        return np.array(model.inference(1))

    np.testing.assert_allclose(work(ours.densecrf), work(theirs), atol=1e-5)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_pool_after_two_threads_in_the_parent():
    result = python("-m", "tests.compat.forked", OMP_NUM_THREADS="2")
    assert result.returncode == 0, result.stderr


def test_install_refuses_to_come_too_late():
    with pytest.raises(RuntimeError, match="already imported"):
        ours.install()
