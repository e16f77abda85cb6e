"""`texjax compress` and `texjax decompress`: to and from a `.texjax` file."""

from typing import Annotated

from typer import Argument, Option

import texjax
from texjax.arrays import Pixels, scaled
from texjax.cli import files, options, terminal
from texjax.cli.parsing import factor
from texjax.errors import InputError
from texjax.inputs.numbers import check_scale, check_seed
from texjax.io.files import check_writable, whole_stream
from texjax.io.image_reading import in_srgb
from texjax.io.image_writing import check_output, write_image


def compress(
    source: Annotated[str, Argument(metavar="IMAGE|CLIP", help="A folder of frames is a clip.")],
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE.texjax", help="The file to write.")
    ],
    ratio: Annotated[
        float,
        Option(
            metavar="F",
            parser=factor("--ratio"),
            help="The most for the file, as a share of the raw 8-bit pixels.",
        ),
    ] = 0.4,
    seed: options.Seed = 0,
    scale: options.Scale = None,
    start: Annotated[int, Option(metavar="N", help="Skip so many of a clip's frames.")] = 0,
    frames: Annotated[
        int | None, Option(metavar="N", help="Store at most so many of a clip's frames.")
    ] = None,
) -> None:
    """Store a picture or a clip as its structure, and samples of its texture."""
    from texjax.io import clips, container
    from texjax.representation.sources import check_ratio

    check_seed(seed)
    check_ratio(ratio)
    check_scale(scale)
    if (scale := scale or 1) > 4:
        raise InputError(f"--scale {scale:g} is too large. Give up to 4.")
    if not output.lower().endswith(".texjax"):
        raise InputError(f"{output} would be a .texjax file. Give it that suffix.")
    check_writable(output)
    if ratio > 1:
        terminal.say(f"note: --ratio is a share. For {ratio:g}:1, give {1 / ratio:.3g}.")
    inputs = files.Inputs(source)
    subject: clips.Clip | Pixels
    if clips.is_clip(source):
        subject = clips.read_clip(source, start=start, count=frames, scale=scale)
        container.check_size(subject.frames.shape, source)
    elif start or frames is not None:
        raise InputError(f"--start and --frames trim a clip, and {source} is a picture.")
    else:
        picture = in_srgb(inputs.picture(source))
        container.check_size((1, *scaled(picture.pixels.shape, scale), 1), source)
        subject = picture.pixels
        subject = subject if scale == 1 else clips.resized(clips.eight_bits(subject), scale)
        if picture.bits > 8:
            terminal.say(f"note: {source} has {picture.bits} bits, and a .texjax file keeps 8.")
    inputs.check_spared(output)

    import jax

    with terminal.working("compress") as report:
        key = jax.random.key(seed)
        made = texjax.compress(key, subject, ratio=ratio, name=source, progress=report)
    with whole_stream(output) as file:
        file.write(made.data)
    print(
        f"{output}: {len(made.data):,} bytes\n"
        f"ratio        {made.ratio:.4g} of the raw pixels\n"
        f"paper ratio  {made.texture_ratio:.4g} of the texture regions' pixels are stored\n"
        f"structure    {made.structure:.1%} of the pixels\n"
        f"synthesised  {made.synthesised:.1%} of the pixels"
    )


def decompress(
    file: Annotated[str, Argument(metavar="FILE.texjax", help="What compress wrote.")],
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE", help="A picture, or a clip or a folder.")
    ],
) -> None:
    """Make the picture or the clip again, synthesising its texture."""
    from texjax.io import clips, container

    packed = container.unpack(data := container.read_bytes(file), file)
    files.Inputs(file).check_spared(output)
    (clips.check_clip_output if packed.rate else check_output)(output, packed.shape[1:])

    with terminal.working("decompress") as report:
        made = texjax.decompress(data, name=file, progress=report)
    if isinstance(made, clips.Clip):
        clips.write_clip(output, made.frames, rate=made.rate)
    else:
        write_image(output, made)
    print(output)
