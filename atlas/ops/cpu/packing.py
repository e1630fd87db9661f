"""Restores an array that was stored without its zeros, or without its ones."""

from numpy import ndarray, uintp

from atlas.ops.cpu.compiling import kernel


@kernel
def unpack(bits: ndarray, values: ndarray, out: ndarray) -> None:
    """Put the `values` in order where the `bits` of `numpy.packbits` are set. The rest of `out` stays."""
    n = 0
    for byte in range(len(bits)):
        if bits[byte] == 255:
            for k in range(8):
                out[uintp(8 * byte + k)] = values[uintp(n + k)]
            n += 8
        elif bits[byte]:
            for k in range(8):
                if bits[byte] >> (7 - k) & 1:
                    out[uintp(8 * byte + k)] = values[uintp(n)]
                    n += 1
