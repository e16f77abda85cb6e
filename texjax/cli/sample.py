"""`texjax sample` and `texjax morph`: pictures and animations from a trained generator."""

import math
import re
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from typer import Argument, Option

import texjax
from texjax.arrays import Pixels
from texjax.cli import files, options, terminal
from texjax.errors import InputError
from texjax.inputs.memory import check_programs
from texjax.inputs.numbers import check_seed, parse_size
from texjax.inputs.pictures import as_grey
from texjax.io.input_files import Exemplars
from texjax.io.output_files import OutputFiles

if TYPE_CHECKING:
    from jaxtyping import Array, PRNGKeyArray

    from texjax.training.generator import Generator

_RUN = (
    "A run, a generator's file, or a shipped one: "
    f"{', '.join(texjax.examples.GENERATORS + texjax.examples.SMALL_GENERATORS)}. "
    "The small ones are the papers' methods, and the others texjax's own fast preset."
)
_NETWORK_BYTES = 200_000_000  # for one block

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
    """Make a texture with a trained generator.

    RUN may also be a checkpoint of the adversarial expansion authors' code, with --input.
    """
    shape, inputs = parse_size(size), files.Inputs()
    files.check_result_flags(output, seed, count)
    generator = _load(inputs, run, given)
    name = generator.model.name
    steering = _CoocFlags(towards, mix, edit, region)
    expansion = _ExpandFlags(times, crop, shuffle, perlin, recolour or None)
    for owner, flags in ("cooc", steering._asdict()), ("expand", expansion._asdict()):
        for flag in (flag for flag, value in flags.items() if value is not None and owner != name):
            raise InputError(f"--{flag} is for {owner} generators, not {name}. Leave it out.")

    import jax

    times = 1 if times is None else times
    guide = None if given is None else _guide(inputs, generator, given)
    if name == "expand":
        picture = expansion.checked_input(generator, guide)
        cropped = jax.eval_shape(partial(expansion.vary, image=picture), jax.random.key(0))
        shape = shape or generator.shape_for(cropped, times=times)
    else:
        shape = shape or generator.shape_for(guide)
        guide = steering.condition(inputs, generator, guide)

    def make(key: "PRNGKeyArray", generator: "Generator", progress: object) -> "Array":
        """Make one result. It takes `progress` so that `many` reports nothing for it."""
        varied = expansion.vary(jax.random.fold_in(key, 0), picture) if name == "expand" else guide
        return generator.sample(key, shape, varied, times=times)

    generator.model.canvas(shape)
    needed = _NETWORK_BYTES + 12 * shape[0] * shape[1] * generator.exemplar.shape[-1]
    check_programs(0, needed, f"making {shape[1]}x{shape[0]}", "Choose a smaller size.")
    like = Exemplars([np.asarray(generator.exemplar)], generator.bits, generator.profile)
    outputs = OutputFiles(output, count, like)
    outputs.check(shape, inputs)
    files.write_results(name, make, seed, generator, outputs)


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
    from texjax.io.clips import check_animation, write_animation

    check_seed(seed)
    if frames < 2:
        raise InputError(f"--frames {frames} is too few. Give 2 or more.")
    shape, inputs = parse_size(size) or (256, 256), files.Inputs()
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
    with terminal.working("morph") as report:
        for picture in texjax.morph(
            jax.random.key(seed), generator, first, second, shape, frames=frames
        ):
            pictures.append(jax.device_get(picture))
            report(len(pictures), frames)
    write_animation(output, pictures + pictures[-2:0:-1], profile=generator.profile)
    print(output)


def _load(inputs: files.Inputs, run: str, given: str | None = None) -> "Generator":
    from texjax.training.generator import is_checkpoint, locate_generator

    inputs.paths.append(path := locate_generator(run))
    if not is_checkpoint(path):
        return texjax.load_generator(run)
    if given is None:
        raise InputError(
            f"{run} is a PyTorch checkpoint, which holds no exemplar. "
            "Give texjax sample the picture to expand as --input."
        )
    return texjax.Generator.from_torch(path, inputs.picture(given))


def _guide(inputs: files.Inputs, generator: "Generator", name: str) -> Pixels:
    """Read a picture. For cooc, give its condition, or that of a spot on the exemplar."""
    from texjax.training.conditions import at_spot

    if generator.model.name != "cooc":
        return inputs.image(name)
    if not (spot := re.fullmatch(r"([0-9]{1,9}),([0-9]{1,9})", name)):
        return generator.condition(inputs.image(name))
    return at_spot(generator, int(spot[1]), int(spot[2]))


class _CoocFlags(NamedTuple):
    """How a cooc generator's condition is to be changed. None is a flag that was left out."""

    towards: str | None
    mix: float | None
    edit: tuple[int, int, float] | None
    region: str | None

    def condition(
        self, inputs: files.Inputs, generator: "Generator", guide: Pixels | None
    ) -> Pixels | None:
        """Return `guide` with those changes, if there are any."""
        towards, mix, edit, region = self
        if mix is not None and not towards:
            raise InputError("--mix needs --towards.")
        if mix is not None and not math.isfinite(mix):
            raise InputError(f"--mix {mix} is out of range. Give about 0 to 1.")
        if region and not edit:
            raise InputError("--region needs --edit.")
        if not (towards or edit):
            return guide
        guide = generator.condition().mean((0, 1), keepdims=True) if guide is None else guide
        if towards:
            amount = np.linspace(0, 1, 64)[None] if mix is None else mix
            guide = texjax.mix_conditions(guide, _guide(inputs, generator, towards), amount)
        if edit:
            mask = as_grey(inputs.image(region), region) if region else None
            if mask is not None:
                step = max(min(mask.shape[:2]) // 128, 1)
                mask = mask[::step, ::step]
            guide = texjax.edit_bin(guide, *edit, region=mask)
        return guide


class _ExpandFlags(NamedTuple):
    """How an expand generator's input is to be changed. None is a flag that was left out."""

    times: int | None
    crop: int | None
    shuffle: int | None
    perlin: float | None
    recolour: bool | None

    def checked_input(self, generator: "Generator", picture: Pixels | None) -> Pixels:
        """Return what every result starts from. The default is the exemplar."""
        picture = generator.exemplar if picture is None else picture
        side = min(picture.shape[:2])
        if self.times is not None and not 1 <= self.times <= 8:
            raise InputError(f"--times {self.times} is out of range. Give 1 to 8.")
        for flag, n, most in (
            ("crop", self.crop, side),
            ("shuffle", self.shuffle, self.crop or side),
        ):
            if n is not None and not 1 <= n <= most:
                raise InputError(f"--{flag} {n} is out of range for this input. Give 1 to {most}.")
        return texjax.recolour(picture, generator.exemplar) if self.recolour else picture

    def vary(self, key: "PRNGKeyArray", image: Pixels) -> Pixels:
        """Make the changes that differ from one result to the next."""
        import jax

        key_crop, key_shuffle, key_perlin = jax.random.split(key, 3)
        if self.crop is not None:
            image = texjax.random_crop(key_crop, image, self.crop)
        if self.shuffle is not None:
            image = texjax.shuffle_tiles(key_shuffle, image, self.shuffle)
        return image if self.perlin is None else texjax.add_perlin(key_perlin, image, self.perlin)
