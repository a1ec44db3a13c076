"""The least that any program on Numba takes to start."""

import numba


@numba.njit(cache=True)
def double(value):
    return 2 * value


if __name__ == "__main__":
    print(double(21), flush=True)
