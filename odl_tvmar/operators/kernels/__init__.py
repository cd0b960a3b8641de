"""CPU and CUDA code on bare arrays. Nothing here knows about ODL."""
