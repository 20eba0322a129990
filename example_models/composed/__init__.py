"""Random models with exact answers, composed of two or three small independent blocks.

The log evidence of such a model is the sum of the blocks' log evidences, and each block keeps its
own posterior. Every block is easy alone. Together they show whether a sampler finds one block's
modes whatever else the model contains.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from numpy.random import Generator

from example_models.composed.answers import Answer, Block
from example_models.composed.multimodal import MULTIMODAL
from example_models.composed.others import OTHERS

THIRD_BLOCK_CHANCE = 0.4


def random_blocks(rng: Generator) -> list[Block]:
    """Choose a block with several modes, another block, and sometimes a third of either kind."""
    kinds = [MULTIMODAL, OTHERS]
    if rng.random() < THIRD_BLOCK_CHANCE:
        kinds.append(MULTIMODAL + OTHERS)
    return [blocks[rng.integers(len(blocks))] for blocks in kinds]


def compose(blocks: Sequence[Block], rng: Generator) -> tuple[pm.Model, dict[str, Answer]]:
    """Return one model of all the blocks, and each block's answer by its variable's full name."""
    answers = {}
    with pm.Model() as model:
        for index, block in enumerate(blocks):
            with pm.Model(f"b{index}"):
                answer = block(rng)
            answers[f"b{index}::{answer.variable}"] = answer
    return model, answers


def largest_cdf_error(posterior: Mapping, answers: Mapping[str, Answer]) -> float:
    """Return the largest gap between an exact distribution function and that of the draws."""
    gaps = []
    for name, answer in answers.items():
        draws = np.sort(posterior[name].values, axis=None)
        gaps.append(np.abs(np.searchsorted(draws, answer.grid) / len(draws) - answer.cdf).max())
    return float(max(gaps))
