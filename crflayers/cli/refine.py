"""Refine the segmentation of an image, a volume or a folder of them."""

import argparse
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from ..devices import usable_device
from ..io import arrays, images
from ..io.checkpoints import read_crf
from ..io.files import refuse_overwrite
from ..io.pictures import overlay, sheet, write_picture
from ..io.settings import PRESETS, preset_or_file
from ..layers.dense import DenseCRF
from ..metrics import confusion, mean_iou
from ..tools.cases import Case, Truths, load_case, pair_files
from ..tools.refine import Refinement, as_crf, refine_prediction
from .options import add_case_options, case_options, positive

PICTURE_SIDE = 800
_OUTPUT_SUFFIXES = (".png", ".npy", *arrays.NIFTI)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("refined"),
        help="a folder (default: refined), or one .png, .npy or NIfTI file",
    )
    parser.add_argument(
        "--crf", default="default", help=f"a parameter file, a checkpoint, or a preset: {', '.join(PRESETS)}"
    )
    parser.add_argument("--truth", type=Path, help="true masks, to report mIoU before and after")
    parser.add_argument("--picture", action="store_true", help="also write NAME.compare.png")
    parser.add_argument("--tile-pixels", type=positive, help="the most pixels in a tile (default: what fits in 2 GB)")


def _output_path(output: Path, stem: str, image: Path) -> Path:
    if arrays.suffix_of(output) in _OUTPUT_SUFFIXES:
        return output
    suffix = arrays.suffix_of(image)
    return output / f"{stem}{suffix if suffix in arrays.NIFTI else '.npy' if suffix in arrays.SUFFIXES else '.png'}"


def _picture_path(output: Path) -> Path:
    return output.with_name(f"{arrays.stem_of(output)}.compare.png")


def _draw(path: Path, case: Case, result: Refinement) -> None:
    """Of a volume, the slice that changed most."""
    image, before, after = case.image, result.before, result.labels
    if after.ndim == 3:
        index = int((before != after).sum((1, 2)).argmax())
        image, before, after = image[index], before[index], after[index]
    step = -(-max(after.shape) // PICTURE_SIDE)
    image, before, after = (np.asarray(array[::step, ::step]) for array in (image, before, after))
    photo = images.as_rgb8(
        image
        if image.dtype == np.uint8
        else (image - float(image.min())) / max(float(image.max()) - float(image.min()), 1e-12)
    )
    changes = np.where((before != after)[..., None], np.array([255, 220, 0], np.uint8), photo // 3)
    write_picture(
        path,
        sheet(
            ["image", "before", "after", "changed"], [[photo, overlay(photo, before), overlay(photo, after), changes]]
        ),
    )


def _write(path: Path, labels: np.ndarray, case: Case, source: Path) -> None:
    labels = labels * 255 if case.prediction.kind == "mask" and case.prediction.full_scale == 255 else labels
    if arrays.suffix_of(path) != ".png":
        arrays.write_array(path, labels, like=source)
    elif labels.ndim != 2:
        raise ValueError(f"{path}: a volume cannot be a PNG; use .npy or .nii.gz")
    else:
        images.write_mask(path, labels, None if case.prediction.full_scale == 255 else images.voc_palette())


class _Totals:
    def __init__(self) -> None:
        self.done = self.changed = self.pixels = 0
        self.counts = torch.zeros(2, 0, 0, dtype=torch.long)

    def score(self, result: Refinement, truth: torch.Tensor, classes: int, ignore: int) -> None:
        growth = max(classes - self.counts.shape[-1], 0)
        self.counts = torch.nn.functional.pad(self.counts, (0, growth, 0, growth))
        for counts, labels in zip(self.counts, (result.before, result.labels), strict=True):
            counts += confusion(torch.from_numpy(labels).int(), truth, len(counts), ignore)


def _refine_one(
    args: argparse.Namespace,
    files: list[Path | None],
    output: Path,
    layer: Callable[[int], DenseCRF],
    truths: Truths,
    totals: _Totals,
) -> str:
    image, prediction, *truth_files = files
    if image is None or prediction is None or None in truth_files:
        raise ValueError(f"no file of that name in {[args.images, args.predictions, args.truth][files.index(None)]}")
    case = load_case(image, prediction, **case_options(args))
    true_masks = [truths.read(path, case) for path in truth_files if path]
    crf = layer(case.prediction.classes)
    progress = partial(tqdm, desc="tiles", leave=False, delay=2)
    result = refine_prediction(
        case.image, case.prediction, crf, spacing=case.spacing, tile_pixels=args.tile_pixels, progress=progress
    )
    _write(output, result.labels, case, image)
    if args.picture:
        _draw(_picture_path(output), case, result)
    for truth in true_masks:
        totals.score(result, truth, case.prediction.classes, truths.ignore)
    totals.done, totals.changed, totals.pixels = (
        totals.done + 1,
        totals.changed + result.changed,
        totals.pixels + result.labels.size,
    )
    return (
        f"read {result.kind} of {case.prediction.classes} classes, "
        f"changed {result.changed:,} pixels ({result.changed / result.labels.size:.2%})"
    )


def run(args: argparse.Namespace) -> int:
    usable_device(args.device)
    (read_crf if arrays.suffix_of(args.crf) == ".ckpt" else preset_or_file)(args.crf)  # a bad file fails once
    pairs = pair_files([args.images, args.predictions, *filter(None, [args.truth])], args.list)
    if arrays.suffix_of(args.output) in images.SUFFIXES[1:] or (
        len(pairs) > 1 and arrays.suffix_of(args.output) in _OUTPUT_SUFFIXES
    ):
        raise ValueError(f"the output {args.output} must be a folder or, for one image, a .png, .npy or NIfTI file")
    outputs = {stem: _output_path(args.output, stem, files[0] or args.images) for stem, files in pairs.items()}
    pictures = [_picture_path(path) for path in outputs.values()] if args.picture else []
    refuse_overwrite([*outputs.values(), *pictures], (path for files in pairs.values() for path in files if path))
    totals = _Totals()
    truths = Truths((path for files in pairs.values() for path in files[2:] if path), args.ignore_index)
    layer = cache(lambda classes: as_crf(args.crf, classes, image_range=args.image_range).to(args.device))
    for stem, files in tqdm(pairs.items(), unit="image", leave=False, disable=len(pairs) == 1 or None):
        try:
            tqdm.write(f"{stem}: {_refine_one(args, files, outputs[stem], layer, truths, totals)}")
        except (ValueError, OSError, MemoryError) as error:
            tqdm.write(f"crflayers: {stem}: {error}", file=sys.stderr)
    if totals.done:
        print(
            f"refined {totals.done} of {len(pairs)} into {args.output}; "
            f"{totals.changed / totals.pixels:.2%} of the pixels changed"
        )
    if totals.counts.any():
        print(f"mIoU {mean_iou(totals.counts[0]):.2f} before, {mean_iou(totals.counts[1]):.2f} after")
    return int(totals.done < len(pairs))
