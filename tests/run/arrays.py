"""Writes the results of functions for which numpy has AVX-512 code."""

import sys

import numpy as np

random = np.random.default_rng(1)
for kind in (np.float32, np.float64):
    numbers = random.random(20_003).astype(kind) * 20 + 0.1
    for function in (np.exp, np.log, np.sin, np.sqrt, np.tanh, np.sort, np.floor, np.argmax, np.isnan, np.frexp):
        sys.stdout.buffer.write(np.asarray(function(numbers)).tobytes())
for kind in (np.int8, np.int16, np.int32, np.int64):
    numbers = random.integers(-100, 100, 20_003).astype(kind)
    for result in (np.sort(numbers), np.argmin(numbers), numbers // 7, numbers > 3, numbers << 2):
        sys.stdout.buffer.write(np.asarray(result).tobytes())
