from pathlib import Path

from safetensors.numpy import load_file

FOLDER = Path(__file__).parent / "reference"


def reference(name):
    """The authors' `state_dict`, and their inputs and outputs."""
    tensors = load_file(FOLDER / f"{name}.safetensors")
    state = {k.removeprefix("state."): v for k, v in tensors.items() if k.startswith("state.")}
    return state, tensors
