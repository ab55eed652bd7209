"""Search the CRF's parameters on a few labelled images, and write them to a file."""

import argparse
import random
from pathlib import Path

from tqdm import tqdm

from ..devices import usable_device
from ..io.files import refuse_overwrite
from ..io.settings import preset_or_file, write_settings
from ..tools.cases import Truths, load_case, pair_files
from ..tools.refine import image_tensor
from ..tools.tune import Example, Tuning, tune
from .options import add_case_options, case_options, positive

MAX_SCORES = 2**30  # pixels × classes, all held in memory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    parser.add_argument("truth", type=Path, help="a folder of true masks")
    parser.add_argument("-o", "--output", type=Path, default=Path("crf.json"), help="default: crf.json")
    parser.add_argument("--start", default="default", help="a preset or parameter file, which also sets the solver")
    parser.add_argument("--max-images", type=positive, default=30, help="drawn at random (default: 30)")
    parser.add_argument(
        "--holdout", type=float, default=1 / 3, help="the share kept out of the search (default: a third)"
    )
    parser.add_argument("--trials", type=positive, default=60)
    parser.add_argument("--seconds", type=float, default=200, help="no trial starts after this time (default: 200)")
    parser.add_argument("--seed", type=int, default=0)


def _examples(args: argparse.Namespace, complete: list[list[Path]], truths: Truths) -> list[Example]:
    examples, scores, device = [], 0, usable_device(args.device)
    for image, prediction, truth in random.Random(args.seed).sample(complete, min(len(complete), args.max_images)):
        case = load_case(image, prediction, **case_options(args))
        scores += case.image[..., 0].size * case.prediction.classes
        if scores > MAX_SCORES:
            raise ValueError(
                f"the images hold more than {MAX_SCORES:,} pixels × classes; lower --max-images, or tune on crops"
            )
        tensors = case.prediction.logits(), image_tensor(case.image), truths.read(truth, case)
        examples.append(Example(tensors[0].to(device), tensors[1].to(device), tensors[2].to(device), case.spacing))
    if len({example.logits.shape[1] for example in examples}) > 1:
        raise ValueError("the predictions differ in their number of classes; give --num-classes")
    return examples


def _verdict(scores: dict[str, float]) -> str:
    if max(scores["tuned"], scores["start"]) <= scores["network"]:
        return "The CRF does not help on the held-out images."
    if scores["tuned"] < scores["start"]:
        return (
            "The starting parameters did better than the tuned ones on the held-out images: keep them, "
            "or tune on more images."
        )
    return f"The tuned CRF gains {scores['tuned'] - scores['network']:.2f} points on the held-out images."


def _report(result: Tuning) -> None:
    print(f"mIoU after {result.trials} trials   images  network    start    tuned")
    for name, scores in (("fitted", result.fitted), ("held out", result.held_out)):
        print(
            f"{name:22}{scores['images']:7}" + "".join(f"{scores[key]:9.2f}" for key in ("network", "start", "tuned"))
        )
    print(_verdict(result.held_out))


def run(args: argparse.Namespace) -> int:
    start, pairs = preset_or_file(args.start), pair_files([args.images, args.predictions, args.truth], args.list)
    complete = [[path for path in files if path] for files in pairs.values() if None not in files]
    refuse_overwrite(
        [args.output], [args.start, *filter(None, [args.list]), *(path for files in complete for path in files)]
    )
    if len(complete) < len(pairs):
        print(f"{len(complete)} of {len(pairs)} images have both a prediction and a true mask")
    truths = Truths((files[2] for files in complete), args.ignore_index)
    examples = _examples(args, complete, truths)
    options = {name: getattr(args, name) for name in ("trials", "seconds", "holdout", "seed", "image_range")}
    with tqdm(total=args.trials, unit="trial", leave=False, delay=1) as progress:
        result = tune(examples, start, ignore_index=truths.ignore, on_trial=progress.update, **options)
    write_settings(args.output, result.settings, {"fitted": result.fitted, "held_out": result.held_out})
    _report(result)
    print(f"wrote {args.output}")
    return 0
