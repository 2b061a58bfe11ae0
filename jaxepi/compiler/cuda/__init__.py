"""The kernel for NVIDIA's GPUs: a thread takes one point from start to end."""
