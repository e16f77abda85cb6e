"""`texjax sample` and `texjax morph`."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

import texjax
from texjax.cli import device, options
from texjax.cli.job import Inputs, Job
from texjax.errors import InputError
from texjax.inputs.numbers import check_seed
from texjax.inputs.sizes import parse_size

_RUN = f"A run, a generator's file, or a shipped one: {', '.join(texjax.examples.GENERATORS)}."
Run = Annotated[str, Argument(metavar="RUN", help=_RUN)]
Towards = Annotated[
    str | None, Option(metavar="IMAGE|X,Y", help="cooc: a second picture, or spot on the exemplar.")
]


def sample(
    run: Run,
    output: options.Output,
    size: Annotated[
        str | None,
        Option(metavar="WxH|N", help="Default: 512, or for expand twice the size of its input."),
    ] = None,
    seed: options.Seed = 0,
    count: options.Count = 1,
    given: Annotated[
        str | None,
        Option(
            "--input",
            metavar="IMAGE",
            help="cooc: the picture whose statistics to follow, or a spot X,Y on the exemplar. "
            "expand: the picture to expand. spade: the guide map.",
        ),
    ] = None,
    towards: Towards = None,
    mix: Annotated[
        float | None,
        Option(metavar="F", help="cooc: 0 is --input and 1 is --towards. Default: a strip."),
    ] = None,
    edit: Annotated[
        tuple[int, int, float] | None,
        Option(metavar="A B F", help="cooc: put colours A and B together F times as often."),
    ] = None,
    region: Annotated[
        str | None, Option(metavar="MASK", help="cooc: --edit only where this is white.")
    ] = None,
    times: Annotated[int | None, Option(metavar="N", help="expand: double N times.")] = None,
    crop: Annotated[
        int | None, Option(metavar="N", help="expand: from a random NxN crop of the input.")
    ] = None,
    shuffle: Annotated[
        int | None, Option(metavar="N", help="expand: shuffle the input as NxN tiles.")
    ] = None,
    perlin: Annotated[
        float | None, Option(metavar="F", help="expand: add Perlin noise to the input. Try 0.1.")
    ] = None,
    recolour: Annotated[
        bool, Option("--recolour", help="expand: give the input the exemplar's colours first.")
    ] = False,
) -> None:
    """Make a texture with a trained generator."""
    shape, job = parse_size(size), Job([], output, seed, count)
    generator = _load(job, run)
    name = generator.model.name
    own: dict[str, dict[str, Any]] = {
        "cooc": {"towards": towards, "mix": mix, "edit": edit, "region": region},
        "expand": {"times": times, "crop": crop, "shuffle": shuffle, "perlin": perlin},
    }
    own["expand"]["recolour"] = recolour or None
    for owner, flags in own.items():
        for flag in (flag for flag, value in flags.items() if value is not None and owner != name):
            raise InputError(f"--{flag} is for {owner} generators, not {name}. Leave it out.")

    if name == "expand":
        picture = generator.exemplar if given is None else job.read(given)
        shape, make = _expander(generator, picture, shape, **own[name])
    else:
        guide = None if given is None else _guide(job, generator, given)
        stretch = (
            math.sqrt(guide.shape[1] / len(guide)) if name == "spade" and guide is not None else 1
        )
        shape = shape or (max(int(512 / stretch), 1), max(int(512 * stretch), 1))
        guide = _condition(job, generator, guide, **own[name]) if name == "cooc" else guide

        def make(key: Any, generator: Any, progress: Any) -> Any:
            return generator.sample(key, shape, guide)

    generator.model.canvas(shape)
    job.expect([generator], generator.exemplar.shape[-1], generator.bits, generator.profile)
    job.check_outputs(shape)
    job.run(name, make)


def morph(
    run: Run,
    output: Annotated[str, Option("-o", "--output", metavar="FILE", help="A .gif, .webp or .png.")],
    size: Annotated[str, Option(metavar="WxH|N", help="The frames' size.")] = "256",
    seed: options.Seed = 0,
    frames: Annotated[int, Option(metavar="N", help="On the way there. It then goes back.")] = 25,
    given: Annotated[
        str | None,
        Option("--input", metavar="IMAGE|X,Y", help="The first picture, or spot on the exemplar."),
    ] = None,
    towards: Towards = None,
) -> None:
    """Animate a cooc generator between two conditions: by default, the exemplar's extremes."""
    from texjax.io.animations import check_animation, write_animation

    check_seed(seed)
    if frames < 2:
        raise InputError(f"--frames {frames} is too few. Give 2 or more.")
    shape, inputs = parse_size(size) or (256, 256), Inputs(None)
    check_animation(output, 2 * frames - 2, shape)
    generator = _load(inputs, run)

    import jax

    from texjax.training.conditions import extremes

    first, second = (
        end if name is None else _guide(inputs, generator, name)
        for name, end in zip((given, towards), extremes(generator), strict=True)
    )
    inputs.check_spared(output)
    pictures = []
    with device.working("morph") as report:
        for picture in texjax.morph(
            jax.random.key(seed), generator, first, second, shape, frames=frames
        ):
            pictures.append(jax.device_get(picture))
            report(len(pictures), frames)
    write_animation(output, pictures + pictures[-2:0:-1], profile=generator.profile)
    print(output)


def _load(inputs: Inputs, run: str) -> Any:
    from texjax.training.generator import locate_generator

    inputs.files.append(locate_generator(run))
    return texjax.load_generator(run)


def _guide(inputs: Inputs, generator: Any, name: str) -> Any:
    """A picture; for cooc, its condition, or that of a spot on the exemplar."""
    from texjax.training.conditions import at_spot

    if generator.model.name != "cooc":
        return inputs.read(name)
    if not (spot := re.fullmatch(r"([0-9]{1,9}),([0-9]{1,9})", name)):
        return generator.condition(inputs.read(name))
    return at_spot(generator, int(spot[1]), int(spot[2]))


def _condition(
    inputs: Inputs, generator: Any, first: Any, towards: Any, mix: Any, edit: Any, region: Any
) -> Any:
    import numpy as np

    from texjax.inputs.pictures import as_grey

    if mix is not None and not towards:
        raise InputError("--mix needs --towards.")
    if mix is not None and not math.isfinite(mix):
        raise InputError(f"--mix {mix} is out of range. Give about 0 to 1.")
    if region and not edit:
        raise InputError("--region needs --edit.")
    if first is None and (towards or edit):
        first = generator.condition().mean((0, 1), keepdims=True)
    if towards:
        amount = np.linspace(0, 1, 64)[None] if mix is None else mix
        first = texjax.mix_conditions(first, _guide(inputs, generator, towards), amount)
    if edit:
        mask = region and as_grey(inputs.read(region), region)
        step = 1 if mask is None else max(min(mask.shape[:2]) // 128, 1)
        first = texjax.edit_bin(first, *edit, region=None if mask is None else mask[::step, ::step])
    return first


def _expander(
    generator: Any,
    picture: Any,
    shape: Any,
    times: Any,
    crop: Any,
    shuffle: Any,
    perlin: Any,
    recolour: Any,
) -> tuple[tuple[int, int], Callable[..., Any]]:
    import jax

    if not 1 <= (times := 1 if times is None else times) <= 8:
        raise InputError(f"--times {times} is out of range. Give 1 to 8.")
    side = min(picture.shape[:2])
    for flag, amount, most in ("crop", crop, side), ("shuffle", shuffle, crop or side):
        if amount is not None and not 1 <= amount <= most:
            raise InputError(f"--{flag} {amount} is out of range for this input. Give 1 to {most}.")
    picture = texjax.recolour(picture, generator.exemplar) if recolour else picture

    def varied(key: Any) -> Any:
        image = picture
        changes: Any = (
            (texjax.random_crop, crop),
            (texjax.shuffle_tiles, shuffle),
            (texjax.add_perlin, perlin),
        )
        for luck, (change, amount) in zip(jax.random.split(key, 3), changes, strict=True):
            image = image if amount is None else change(luck, image, amount)
        return image

    height, width, _ = jax.eval_shape(varied, jax.random.key(0)).shape
    shape = shape or (height << times, width << times)

    def make(key: Any, generator: Any, progress: Any) -> Any:
        image = varied(jax.random.fold_in(key, 0))
        for left in reversed(range(1, times)):
            sides = [-(-side >> left) for side in shape]
            image = generator.sample(jax.random.fold_in(key, left), sides, image)
        return generator.sample(key, shape, image)

    return shape, make
