"""Redrawing a picture by guided correspondence: in a texture, or as a variation on itself."""

from collections.abc import Sequence
from typing import cast

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.errors import InputError
from texjax.inputs.guides import check_guides
from texjax.inputs.pictures import as_rgb
from texjax.inputs.requests import Options, check_edit, check_transfer
from texjax.io.weights import checked_backbone
from texjax.networks.backbone import Backbone
from texjax.neural.editing import invert
from texjax.neural.history import History
from texjax.neural.transfer import redraw
from texjax.runtime.keys import checked_key, independent
from texjax.runtime.progress import Progress
from texjax.synthesis.exemplars import prepare
from texjax.synthesis.methods import pose
from texjax.synthesis.settings import make_method

_EDITING_STEPS = 40


@independent
def transfer(
    key: PRNGKeyArray,
    exemplar: ArrayLike | Sequence[ArrayLike],
    content: ArrayLike,
    shape: tuple[int, int] | None = None,
    *,
    preset: str = "fast",
    strength: float = 1.0,
    scale: float | None = None,
    steps: int | None = None,
    backbone: Backbone | None = None,
    flips: bool = False,
    rotations: int | None = None,
    progress: Progress | None = None,
) -> Float[Array, "h w c"]:
    """Redraw the picture `content` in the texture of `exemplar`, whose channels the result has.

    Args:
        shape: The result's (height, width). The default is the content's, shrunk to the area of
            768x768 if it is larger.
        strength: How far the content counts. Below 1 keeps more of the texture's own shapes.

    The rest is as in `synthesize`. Transparent parts of the content count as white.
    """
    options = Options(
        "guided", preset, scale, steps, check_guides(flips=flips, rotations=rotations)
    )
    content = as_rgb(content, "the content")
    request = check_transfer(exemplar, content, shape, strength, options)
    paper = preset == "paper"
    method = make_method("guided", preset=preset, steps=steps)
    key, prepared = checked_key(key), prepare(exemplar, request)
    problem = pose(method, prepared, request, backbone, History())
    result = redraw(problem, key, progress, content=content, strength=strength, paper=paper)
    return cast(Array, prepared.finish(result))


@independent
def edit(
    key: PRNGKeyArray,
    image: ArrayLike,
    shape: tuple[int, int] | None = None,
    *,
    labels: Sequence[ArrayLike] | None = None,
    preset: str = "fast",
    scale: float | None = None,
    steps: int | None = None,
    backbone: Backbone | None = None,
    classifier: Backbone | None = None,
    progress: Progress | None = None,
) -> Float[Array, "h w c"]:
    """A variation on a photo of an object, which a classifier still takes for the same thing.

    Args:
        shape: The result's (height, width). The default is the image's, once it is scaled.
        labels: (source, target): where the object is, and where it is to be.
        classifier: A ResNet from `load_backbone`. The default is `backbone` if that is one, and
            otherwise ResNet-50.

    The rest is as in `synthesize`.
    """
    request = check_edit(
        image, shape, Options("guided", preset, scale, steps, check_guides(labels))
    )
    key, prepared = checked_key(key), prepare(image, request)
    usual = _EDITING_STEPS if preset == "fast" else None
    method = make_method("guided", preset=preset, steps=steps or usual)
    problem = pose(method, prepared, request, backbone, History())
    if classifier is None and "logits" in problem.backbone.layers:
        classifier = problem.backbone
    classifier = checked_backbone(classifier, "resnet50")
    if "logits" not in classifier.layers:
        raise InputError(f"{classifier.name} has no classes here. Give a ResNet as the classifier.")
    result = invert(problem, key, progress, classifier=classifier, paper=preset == "paper")
    return cast(Array, prepared.finish(result))
