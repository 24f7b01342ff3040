"""Compress a language model's head, and measure its perplexity on the end of a text that the fit has not seen.

python scripts/benchmarks/language_model_head.py TEXT_FILE

It needs transformers.
"""

import argparse
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import tracenorm_torch as tn

LENGTH = 128  # tokens in a sequence
BATCH_SIZE = 2


@torch.no_grad()
def measure_perplexity(network: nn.Module, sequences: Tensor) -> float:
    losses = [network(sequence, labels=sequence).loss for sequence in sequences.split(1)]
    return float(torch.stack(losses).mean().exp())


def main(path: str, model: str, tokens: int) -> None:
    network = AutoModelForCausalLM.from_pretrained(model).eval()
    ids = AutoTokenizer.from_pretrained(model)(Path(path).read_text("utf-8"), verbose=False)["input_ids"][:tokens]
    sequences = torch.tensor(ids[: len(ids) // LENGTH * LENGTH]).view(-1, LENGTH)
    seen, unseen = sequences.tensor_split([len(sequences) * 4 // 5])
    print(f"{seen.numel():,} tokens to fit and {unseen.numel():,} to test")
    print(f"dense: perplexity {measure_perplexity(network, unseen):.1f}")

    dense = network.lm_head
    for name, settings in {"default": {}, "error=0.1, softmax=False": {"error": 0.1, "softmax": False}}.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = tn.nn.compress(network, "lm_head", seen.split(BATCH_SIZE), **settings)
        network.lm_head = result.layer
        perplexity = measure_perplexity(network, unseen)
        network.lm_head = dense
        print(f"{name}: rank {result.layer.rank}, size {result.size:.2f}, perplexity {perplexity:.1f}")
        print(f"  error {result.error:.3f}, output error {result.output_error:.3f}, divergence {result.divergence}")
        for warning in caught:
            print(f"  warning: {warning.message}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--tokens", type=int, default=5120, help="how many to read; a fifth are held out")
    main(**vars(parser.parse_args()))
