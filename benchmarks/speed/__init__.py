"""rexjax's speed and memory beside a PyTorch baseline. docs/speed.md has the method."""
