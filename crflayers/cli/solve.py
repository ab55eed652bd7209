"""`crflayers solve`."""

import argparse
import sys
from pathlib import Path

from tqdm import tqdm

from ..devices import usable_device, widest_float
from ..graphs.mrf import solve
from ..graphs.uai import format_result, read_uai
from ..io.files import refuse_overwrite, write_text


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
