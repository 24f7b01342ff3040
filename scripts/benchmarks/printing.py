"""What the benchmarks print: the machine, and Markdown tables."""

import platform

import torch
from probe import product_dtype


def machine():
    processor = torch.cpu.get_capabilities().get("cpu_name") or platform.machine()
    has_bfloat16 = product_dtype(torch.device("cpu")) == torch.bfloat16
    return (
        f"{processor} with {torch.backends.cpu.get_cpu_capability()}, {'with' if has_bfloat16 else 'without'} "
        f"bfloat16; threads: {torch.get_num_threads()}; {platform.system()}, torch {torch.__version__}"
    )


def table_row(cells):
    return f"| {' | '.join(cells)} |"


def table(columns, rows=()):
    return "\n".join(map(table_row, [columns, ["---"] * len(columns), *rows]))
