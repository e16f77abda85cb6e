"""`texjax compress` and `texjax decompress`: to and from a `.texjax` file."""

from typing import Annotated

from typer import Argument, Option

import texjax
from texjax.cli import files, options, terminal
from texjax.errors import InputError
from texjax.inputs.numbers import check_seed
from texjax.io.files import check_writable, whole_stream
from texjax.io.images import check_output, in_srgb, write_image


def compress(
    source: Annotated[str, Argument(metavar="IMAGE|CLIP", help="A folder of frames is a clip.")],
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE.texjax", help="The file to write.")
    ],
    ratio: Annotated[
        float,
        Option(metavar="F", help="The most for the file, as a share of the raw 8-bit pixels."),
    ] = 0.4,
    seed: options.Seed = 0,
) -> None:
    """Store a picture or a clip as its structure, and samples of its texture."""
    from texjax.io import clips, container
    from texjax.representation.sources import check_ratio

    check_seed(seed)
    check_ratio(ratio)
    if not output.lower().endswith(".texjax"):
        raise InputError(f"{output} would be a .texjax file. Give it that suffix.")
    check_writable(output)
    if ratio > 1:
        terminal.say(f"note: --ratio is a share. For {ratio:g}:1, give {1 / ratio:.3g}.")
    inputs, clip = files.Inputs(source), None
    if clips.is_clip(source):
        clip = clips.read_clip(source)
        container.check_size(clip.frames.shape, source)
    else:
        picture = in_srgb(inputs.picture(source))
        container.check_size((1, *picture.pixels.shape), source)
        if picture.bits > 8:
            terminal.say(f"note: {source} has 16 bits, and a .texjax file keeps 8.")
    inputs.check_spared(output)

    import jax

    with terminal.working("compress") as report:
        key = jax.random.key(seed)
        made = texjax.compress(
            key, clip or picture.pixels, ratio=ratio, name=source, progress=report
        )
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
