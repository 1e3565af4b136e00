"""Compiling the code that all models share, before chains are forked."""

import numpy as np
from numba import typeof, types

from recoverycycle.custom_steps.compiled import tape
from recoverycycle.custom_steps.compiled.posterior import POINTERS, bundler, no_blocks
from recoverycycle.custom_steps.ffbs import draw_labels, draw_path, draw_states
from recoverycycle.custom_steps.geometry.nuts import transition
from recoverycycle.custom_steps.geometry.transport import TransportMap, pulled_back, spline
from recoverycycle.models.kernel import summed as kernel


def compile_shared() -> None:
    number = types.float64
    vector = number[::1]
    matrix = number[:, ::1]
    blocks, transport, generator = map(
        typeof, (no_blocks(), TransportMap.none(1), np.random.default_rng(0))
    )
    density = bundler(blocks)[1], transport
    state = vector, vector, vector, number
    tape.forward.compile(POINTERS[0].signature.args)
    tape.backward.compile(POINTERS[1].signature.args)
    spline.compile((matrix, number, vector, vector))
    pulled_back.compile((*density, vector, vector, matrix))
    transition.compile((*density, matrix, *state, matrix, matrix, number, generator))
    draw_states.compile((vector, matrix, vector))
    draw_labels.compile((matrix, vector))
    draw_path.compile((matrix, number[:, :, ::1], vector))
    kernel.log_likelihood.compile((vector, blocks, vector))
    kernel.given_states.compile((vector, blocks, types.int64[::1], vector, matrix))
