"""`predict` in onnxruntime, beside pydensecrf and the layer itself, under the protocol of `speed`.

Each graph is exported once, from a small random input, with its height and width left open.
"""

from collections.abc import Callable
from functools import partial

import onnxruntime
import torch
from torch import Tensor, nn

from crflayers import DenseCRF

from ..common import hardware, parser, print_table
from ..voc_data import pydensecrf_call, voc_images
from .speed import Contenders, mean_times

THREADS, IMAGES, SOLVERS = 2, 16, ("l2fw", "mf", "efw")
Predict = Callable[[Tensor, Tensor], Tensor]


class Labels(nn.Module):
    def __init__(self, crf: DenseCRF) -> None:
        super().__init__()
        self.crf = crf

    def forward(self, logits: Tensor, image: Tensor) -> Tensor:
        return self.crf.predict(logits, image)


def exported(crf: DenseCRF) -> Predict:
    example, sizes = (torch.randn(1, 21, 40, 50), torch.randint(256, (1, 3, 40, 50)).byte()), {2: "h", 3: "w"}
    program = torch.onnx.export(Labels(crf).eval(), example, dynamic_shapes=(sizes, sizes), verbose=False)
    assert program is not None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = THREADS
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # or idle sessions slow down the others
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)

    def predict(logits: Tensor, image: Tensor) -> Tensor:
        return torch.from_numpy(session.run(None, {"logits": logits.numpy(), "image": image.numpy()})[0])

    return predict


def contenders(preset: str, graphs: dict[str, Predict], logits: Tensor, image: Tensor, *_: Tensor) -> Contenders:
    ours = {name: partial(predict, logits, image) for name, predict in graphs.items()}
    return {"pydensecrf": pydensecrf_call(logits, image, preset), **ours}


def main() -> None:
    parser(__doc__).parse_args()
    torch.set_num_threads(THREADS)
    samples, rows = [*voc_images("train", 1), *voc_images(limit=IMAGES)], []
    for preset in ("default", "readme"):
        layers = {solver: DenseCRF.from_preset(preset, 21, solver=solver) for solver in SOLVERS}
        graphs = {solver: exported(crf) for solver, crf in layers.items()}
        times = mean_times(partial(contenders, preset, graphs), samples)
        rows.append([preset, "pydensecrf", f"{times['pydensecrf']:.0f}", "1.00×", ""])
        for solver, predict in graphs.items():
            same = [(predict(*one[:2]) == layers[solver].predict(*one[:2])).double().mean() for one in samples[1:]]
            ratio = times["pydensecrf"] / times[solver]
            rows.append([preset, solver, f"{times[solver]:.0f}", f"{ratio:.2f}×", f"{min(same):.4%}"])
    print(f"{hardware()}; onnxruntime {onnxruntime.__version__}")
    print_table(["preset", "", "ms", "as fast as pydensecrf", "the layer's labels, in the worst image"], rows)


if __name__ == "__main__":
    main()
