import json
import os
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
from PIL import Image

from rexjax import InputError
from rexjax.models.weights import Backbone, to_torch_layout


def test_lite0_matches_the_reference_features(shared):
    reference = json.loads((shared / "reference/efficientnet_lite0_features.json").read_text())
    pixels = np.stack([Image.open(shared / "data/pacs128" / f).convert("RGB") for f in reference])
    backbone = Backbone("efficientnet_lite0")
    weights = backbone.load(shared / "data/weights/efficientnet_lite0.safetensors")
    found = jax.jit(backbone.__call__)(weights, pixels)
    np.testing.assert_allclose(found, [*reference.values()], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.pop("bn0.bias"), "lacks 1 tensors, such as 'bn0.bias'"),
        (lambda t: t.update({"conv5.weight": t["bn0.bias"]}), "also has 1 tensors"),
        (lambda t: t.update({"conv1.weight": t["conv2.weight"]}), r"needs \(64, 1, 3, 3\)"),
        (lambda t: t.update({"bn0.bias": t["bn0.bias"] * np.nan}), "not finite"),
    ],
)
def test_wrong_weights_are_refused(change, message, tmp_path):
    backbone = Backbone("mnist_cnn", 1)
    tensors = {k: v.copy() for k, v in to_torch_layout(backbone.random(jax.random.key(0))).items()}
    change(tensors)
    safetensors.numpy.save_file(tensors, tmp_path / "weights")
    with pytest.raises(InputError, match=message):
        backbone.load(tmp_path / "weights")


PYTORCH = """
import sys
import torch, torchvision
from safetensors.torch import save_file
from torch import nn

name, size, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
torch.manual_seed(0)
pixels = torch.randint(256, (2, size, size, 3), dtype=torch.uint8)
x = pixels.permute(0, 3, 1, 2) / 255
if name == "mnist_cnn":
    model = nn.Sequential()
    for i, (a, b, stride) in enumerate([(3, 64, 1), (64, 128, 2), (128, 128, 1), (128, 128, 1)]):
        model.add_module(f"conv{i + 1}", nn.Conv2d(a, b, 3, stride, 1))
        model.add_module(f"relu{i}", nn.ReLU())
        model.add_module(f"bn{i}", nn.GroupNorm(8, b))
    model.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten()])
else:
    model = torchvision.models.get_model(name)
    x = torchvision.transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])(x)
for tensor in model.eval().state_dict().values():
    if tensor.ndim == 1:
        tensor.add_(torch.rand_like(tensor) / 5 - 0.1)
save_file(model.state_dict(), f"{folder}/weights")
if name == "alexnet":
    model.classifier[6] = nn.Identity()
elif name != "mnist_cnn":
    model.fc = nn.Identity()
features = model(x)
features.square().sum().backward()
gradients = {key: value.grad.contiguous() for key, value in model.named_parameters()}
save_file({"pixels": pixels, "features": features.detach(), **gradients}, f"{folder}/results")
"""


@pytest.mark.parametrize(
    ("name", "size"), [("mnist_cnn", 28), ("resnet18", 97), ("resnet50", 224), ("alexnet", 160)]
)
def test_features_and_gradients_match_torchvision(name, size, tmp_path):
    python = os.environ.get("REXJAX_TORCH_PYTHON")
    if not python:
        pytest.skip("REXJAX_TORCH_PYTHON does not name a Python with torchvision and safetensors")
    subprocess.run([python, "-c", PYTORCH, name, str(size), tmp_path], check=True)
    expected, backbone = safetensors.numpy.load_file(tmp_path / "results"), Backbone(name)
    pixels = expected.pop("pixels")

    def loss(weights):
        features = backbone(weights, pixels)
        return jnp.sum(features**2), features

    gradients, features = jax.jit(jax.grad(loss, has_aux=True))(backbone.load(tmp_path / "weights"))
    found = to_torch_layout(gradients) | {"features": features}
    for key, values in expected.items():
        # A unit that rounding puts on the other side of a ReLU changes a gradient, not a feature.
        error = np.linalg.norm(found[key] - values) / np.linalg.norm(values)
        assert error < (1e-5 if key == "features" else 2e-2), key
