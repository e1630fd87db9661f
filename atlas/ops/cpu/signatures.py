"""numba's types, for the signatures of kernels: floats, integers and booleans by their size in bytes."""

from typing import Any

import numba

_types: Any = numba.types  # typed loosely: numba makes these names at run time
f4, f8, i8, u1, u2, b1 = _types.f4, _types.f8, _types.i8, _types.u1, _types.u2, _types.b1
Tuple, UniTuple = _types.Tuple, _types.UniTuple
