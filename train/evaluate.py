"""`crflayers eval` and `crflayers predict`."""

import json
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from crflayers import metrics
from crflayers.io.files import atomic_path, refuse_overwrite, write_text
from crflayers.io.pictures import coloured, sheet, write_picture

from .assembly import Config
from .inference import Predictor


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value


def _summary(counts: Tensor, names: list[str]) -> dict[str, Any]:
    everywhere, boundary = counts
    return {
        "miou": _number(metrics.mean_iou(everywhere)),
        "accuracy": _number(metrics.accuracy(everywhere)),
        "boundary_miou": _number(metrics.mean_iou(boundary)),
        "boundary_accuracy": _number(metrics.accuracy(boundary)),
        "class_iou": dict(zip(names, map(_number, metrics.class_iou(everywhere).tolist()), strict=True)),
    }


def score(predictor: Predictor, pictures: Path | None = None) -> dict[str, Any]:
    """Scores in percent for "network" and "crf", over one confusion matrix at full size."""
    source, options = predictor.data.source, predictor.options
    classes, images, changed, pixels = len(source.class_names), 0, 0, 0
    counts: dict[str, Tensor] = defaultdict(lambda: torch.zeros(2, classes, classes, dtype=torch.long))
    for item, scores in predictor:
        truth, labels = item["target"], {name: planes.max(0).indices.cpu() for name, planes in scores.items()}
        edges = truth.where(metrics.near_boundary(truth, options["boundary_width"]), metrics.IGNORE)
        for name, predicted in labels.items():
            counts[name] += torch.stack([metrics.confusion(predicted, target, classes) for target in (truth, edges)])
        changed += int((labels["network"] != labels.get("crf", labels["network"])).sum())
        images, pixels = images + 1, pixels + truth.numel()
        if pictures is not None and images <= options["pictures"]:
            panels = [
                item["image"].permute(1, 2, 0).numpy(),
                *(coloured(m.numpy(), source.palette) for m in (truth, *labels.values())),
            ]
            write_picture(pictures / f"{item['name']}.png", sheet(["image", "truth", *labels], [panels]))
    if images == 0:
        raise ValueError("no image could be scored")
    totals = {
        "images": images,
        "failed": predictor.failures,
        "boundary_width": options["boundary_width"],
        "changed_pixels": 100 * changed / pixels,
    }
    return totals | {name: _summary(matrices, source.class_names) for name, matrices in counts.items()}


def format_table(report: dict[str, Any]) -> str:
    columns = {name: report[name] for name in ("network", "crf") if name in report}
    rows = {
        f"  {name}": [column["class_iou"][name] for column in columns.values()]
        for name in report["network"]["class_iou"]
    }
    near = f"within {report['boundary_width']} px of a boundary"
    titles = {
        "miou": "mIoU",
        "accuracy": "accuracy",
        "boundary_miou": f"mIoU {near}",
        "boundary_accuracy": f"accuracy {near}",
    }
    rows |= {title: [column[key] for column in columns.values()] for key, title in titles.items()}
    lines = [
        f"{report['images']} images".ljust(38)
        + "".join(f"{name:>9}" for name in [*columns, "change"][: 2 * len(columns) - 1])
    ]
    for title, values in rows.items():
        change = f"{values[1] - values[0]:+9.2f}" if len(values) == 2 and None not in values else ""
        lines.append(
            f"{title:38}" + "".join(f"{'-':>9}" if value is None else f"{value:9.2f}" for value in values) + change
        )
    return "\n".join(lines + [f"the CRF changed {report['changed_pixels']:.2f}% of the pixels"] * ("crf" in report))


def evaluate(config: Config, predictor: Predictor) -> int:
    output = Path(config["output_dir"]).expanduser()
    report = score(predictor, output / "pictures")
    write_text(output / "scores.json", json.dumps(report, indent=2) + "\n")
    print(f"{format_table(report)}\nwrote {output / 'scores.json'}")
    return int(predictor.failures > 0)


def predict(config: Config, predictor: Predictor) -> int:
    data, as_logits = predictor.data, config["predict"]["logits"]
    output = Path(config["output_dir"]).expanduser() / ("logits" if as_logits else config["data"]["submission_folder"])
    paths = {sample.name: output / f"{sample.name}.{'npz' if as_logits else 'png'}" for sample in data.samples}
    refuse_overwrite(paths.values(), data.files)
    for item, scores in predictor:
        if as_logits:
            with atomic_path(paths[item["name"]]) as temporary:
                np.savez_compressed(temporary, logits=scores["network"].half().cpu().numpy())
        else:
            data.source.write_prediction(paths[item["name"]], list(scores.values())[-1].max(0).indices.cpu().numpy())
    print(f"wrote {len(paths) - predictor.failures} of {len(paths)} files to {output}")
    return int(predictor.failures > 0)
