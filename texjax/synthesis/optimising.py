"""The front doors that change a given picture: by any loss, into a texture, or by an edit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import jax
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.arrays import Pixels, adopted
from texjax.errors import InputError, check_counts
from texjax.inputs.guides import check_guides
from texjax.inputs.methods import Guided, as_method
from texjax.inputs.pictures import as_rgb
from texjax.inputs.requests import Options, check_edit, check_transfer
from texjax.io.weights import checked_backbone
from texjax.losses.checks import as_image
from texjax.networks.backbone import Backbone
from texjax.neural import redrawing
from texjax.neural.optimiser import LBFGS, Level, Loss, Optimiser, as_optimiser, cost, descend
from texjax.ops.pyramid import resize
from texjax.runtime.keys import checked_key, independent
from texjax.runtime.progress import Progress
from texjax.runtime.stepwise import driver_for
from texjax.synthesis.exemplars import Prepared, prepare
from texjax.synthesis.methods import pose

_EDITING_STEPS = 40  # of the fast preset


@independent
def optimise(
    key: PRNGKeyArray,
    image: ArrayLike,
    loss: Loss | list[Level],
    *,
    steps: int = 100,
    mask: ArrayLike | None = None,
    optimiser: Optimiser | optax.GradientTransformation = LBFGS(),  # noqa: B008
    progress: Progress | None = None,
) -> Float[Array, "H W c"]:
    """Change `image` to lower `loss(image)` or a `texture_loss`, and return it clipped to 0..1.

    Pixels where `mask`, (height, width, 1), is 0 stay as they are. `loss` may be a list of
    `Level(shape, loss, steps, mask=None)`, each starting from the last one's result, resized.

    Bind a backbone with `jax.tree_util.Partial`: one that is closed over is compiled in, which is
    slow. This runs under `jit`, `vmap` and `grad`. An optax transformation is clipped after each
    step.

    >>> import jax.numpy as jnp
    >>> grey = optimise(jax.random.key(0), jnp.zeros((2, 2, 1)), lambda x: jnp.sum((x - 0.5) ** 2))
    >>> grey.round(3).ravel().tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    key, image = checked_key(key), as_image(adopted(image), "the image")
    levels = (
        loss if isinstance(loss, list) else [Level((len(image), image.shape[1]), loss, steps, mask)]
    )
    for level in levels:
        if not isinstance(level, Level):
            raise InputError(f"a list of losses must hold Levels, not {level!r:.60}.")
        check_counts(steps=level.steps)
    optimiser = as_optimiser(optimiser)
    drivers = driver_for(progress).split([cost(level.shape) * level.steps for level in levels])
    for number, (level, driver) in enumerate(zip(levels, drivers, strict=True)):
        key_level = jax.random.fold_in(key, number)
        ((image, _),) = descend(key_level, resize(image, level.shape), level, optimiser, driver)
    return image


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
    guides, content = check_guides(flips=flips, rotations=rotations), as_rgb(content, "the content")
    options = Options(as_method("guided", preset, steps), scale, guides)
    request = check_transfer(exemplar, content, shape, strength, options)
    return run_transfer(key, prepare(exemplar, request), content, strength, backbone, progress)


def run_transfer(
    key: PRNGKeyArray,
    prepared: Prepared,
    content: Pixels,
    strength: float,
    backbone: object,
    progress: Progress | None,
) -> Float[Array, "h w c"]:
    """Carry out a checked transfer."""
    key, method = checked_key(key), cast(Guided, prepared.request.options.method)
    problem, driver = pose(method, prepared, backbone), driver_for(progress)
    result = redrawing.transfer(method.solver(), problem, key, content, strength, driver)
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
    """Vary a photo of an object, so that a classifier still takes it for the same thing.

    Args:
        shape: The result's (height, width). The default is the image's, once it is scaled.
        labels: (source, target): where the object is, and where it is to be.
        classifier: A ResNet from `load_backbone`. The default is `backbone` if that is one, and
            otherwise ResNet-50.

    The rest is as in `synthesize`.
    """
    options = Options(as_method("guided", preset, steps), scale, check_guides(labels))
    prepared = prepare(image, check_edit(image, shape, options))
    return run_edit(key, prepared, backbone, classifier, progress)


def run_edit(
    key: PRNGKeyArray,
    prepared: Prepared,
    backbone: object,
    classifier: Backbone | None,
    progress: Progress | None,
) -> Float[Array, "h w c"]:
    """Carry out a checked edit."""
    key, method = checked_key(key), cast(Guided, prepared.request.options.method)
    method = replace(method, steps=method.steps or _EDITING_STEPS)
    problem = pose(method, prepared, backbone)
    if classifier is None and "logits" in problem.backbone.layers:
        classifier = problem.backbone
    classifier = checked_backbone(classifier, "resnet50")
    if "logits" not in classifier.layers:
        raise InputError(f"{classifier.name} has no classes here. Give a ResNet as the classifier.")
    result = redrawing.edit(method.solver(), problem, key, classifier, driver_for(progress))
    return cast(Array, prepared.finish(result))
