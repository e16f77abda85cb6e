"""The table of methods."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from jaxtyping import PRNGKeyArray

from texjax.guides.maps import Guides
from texjax.images.exemplar import Canvas, Exemplar
from texjax.inputs.requests import Request
from texjax.patch import fast, paper
from texjax.patch.field import Result
from texjax.runtime.progress import Progress

if TYPE_CHECKING:
    from texjax.neural.windows import Settings

Method = Callable[[PRNGKeyArray, Exemplar, Canvas, Guides, Progress | None], Result]


def find_method(request: Request, backbone: object) -> Method:
    """Flax takes a while to import, so patch synthesis leaves the neural methods alone."""
    name, preset = request.options.method, request.options.preset
    if name == "patch":
        return {"fast": fast.synthesize, "paper": paper.synthesize}[preset]

    from texjax.neural import deepcorr, gram, guided

    methods: dict[tuple[str, str], Callable[..., Result]] = {
        ("gram", "fast"): partial(gram.synthesize, gram.FAST),
        ("gram", "paper"): partial(gram.synthesize, gram.PAPER),
        ("deepcorr", "fast"): partial(gram.synthesize, deepcorr.FAST),
        ("deepcorr", "paper"): partial(gram.synthesize, deepcorr.PAPER),
        ("guided", "fast"): guided.fast,
        ("guided", "paper"): guided.paper,
    }
    return partial(methods[name, preset], neural_settings(request, backbone))


def neural_settings(request: Request, backbone: object) -> "Settings":
    from texjax.io.weights import checked_backbone
    from texjax.neural.windows import Settings

    options = request.options
    pixels = int(options.memory * 1e9 / request.limits.bytes_per_pixel[options.preset])
    return Settings(checked_backbone(backbone), options.steps, pixels)
