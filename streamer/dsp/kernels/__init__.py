"""The compiler and the hand-vectorised loops. Only this package knows numba's or LLVM's insides."""
