"""From a program to LLVM's text, for a vector of points or for one point in a thread."""
