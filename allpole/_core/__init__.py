"""Arrays, the checks of arguments and the generic kernels: what all else is built on."""
