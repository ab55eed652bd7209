"""Solve a random field in the UAI format."""

import argparse
import sys
from pathlib import Path

from tqdm import tqdm

from ..devices import usable_device, widest_float
from ..io.files import refuse_overwrite, write_text
from ..layers.mrf import ROUNDINGS, solve
from ..solvers.registry import SOLVERS
from ..uai import TASKS, format_result, read_uai
from .options import positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a MARKOV or BAYES model")
    parser.add_argument("--evidence", type=Path)
    parser.add_argument(
        "--task",
        type=str.upper,
        choices=TASKS,
        default="MPE",
        help="best labels, marginals, or a lower bound on log10 Z",
    )
    parser.add_argument(
        "--solver", choices=SOLVERS, metavar="NAME", help="default: anneal for MPE, otherwise prox_adaptive"
    )
    parser.add_argument("--iterations", type=positive, default=500)
    parser.add_argument("--restarts", type=positive, default=1)
    parser.add_argument("--rounding", choices=ROUNDINGS, default="fuse")
    parser.add_argument("--tolerance", type=float, help="stop once no marginal moves this much")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("-o", "--output", type=Path, help="default: standard output")


def run(args: argparse.Namespace) -> int:
    refuse_overwrite([args.output] if args.output else [], filter(None, [args.file, args.evidence]))
    device = usable_device(args.device)
    model = read_uai(args.file, args.evidence).to(device, widest_float(device))
    if args.evidence is None and (beside := Path(f"{args.file}.evid")).exists():
        print(f"note: {beside} is not used; pass it with --evidence", file=sys.stderr)
    solver = args.solver or ("anneal" if args.task == "MPE" else "prox_adaptive")
    options = {name: getattr(args, name) for name in ("restarts", "seed", "rounding", "tolerance")}
    with tqdm(total=args.iterations, desc=solver, leave=False, delay=1) as progress:
        solution = solve(model, solver, args.iterations, on_step=progress.update, **options)
    if solution.energy.isinf():
        raise ValueError(
            f"{solver} found no labelling of {args.file} with non-zero probability; try --restarts, "
            "or check the evidence"
        )
    print(f"{solver}: energy {solution.energy:.6f}, free energy {solution.free_energy:.6f}", file=sys.stderr)
    if args.output:
        write_text(args.output, format_result(args.task, model, solution))
    else:
        print(format_result(args.task, model, solution), end="")
    return 0
