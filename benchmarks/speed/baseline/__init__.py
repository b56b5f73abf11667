"""Each work in plain PyTorch. It imports neither JAX nor rexjax.

Data is prepared once, nothing is evaluated or logged between steps, Adam is fused, and denormal
numbers are flushed to zero, as XLA does.
"""
