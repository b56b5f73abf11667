import numpy as np
import pytest
from PIL import Image

COLOURS = {"=red": (200, 30, 30), "blue": (30, 30, 200), "green": (30, 200, 30)}


@pytest.fixture(scope="session")
def write_photos():
    """Three domains of noisy, coloured squares. The first has no images of the first class."""

    def write(root, count=6):
        rng = np.random.default_rng(0)
        for domain in ("a", "b", "c"):
            for name, colour in [*COLOURS.items()][domain == "a" :]:
                (root / domain / name).mkdir(parents=True)
                for index in range(count):
                    pixels = colour + rng.integers(-30, 30, (12 + index, 14, 3))
                    Image.fromarray(pixels.astype(np.uint8)).save(
                        root / domain / name / f"{index}.png"
                    )
        return root

    return write


@pytest.fixture(scope="session")
def photos(write_photos, tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("photos"))
