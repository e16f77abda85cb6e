"""`texjax video`, `compress`, `decompress` and `compare`, which use a texture's representation."""

import json
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from typer import Argument, Option

import texjax
from texjax.arrays import Pixels, scaled
from texjax.cli import files, options, terminal
from texjax.errors import InputError, check_choice
from texjax.inputs.methods import METHODS, PRESETS
from texjax.inputs.numbers import check_scale, check_seed, checked_shape, parse_size
from texjax.inputs.pictures import in_channels_of
from texjax.io import clips, container
from texjax.io.files import check_writable, whole_file
from texjax.io.image_reading import in_one_space, in_srgb
from texjax.io.image_writing import check_output, write_image

# `video` reads no more of a clip than these, which bound its memory and its search.
_FRAMES_READ, _PIXELS_READ = 300, 1 << 27


def video(
    clip: Annotated[str, Argument(metavar="CLIP", help="A video file, or a folder of frames.")],
    output: Annotated[
        str,
        Option("-o", "--output", metavar="FILE", help="A .mp4, .webm, .avi or .gif, or a folder."),
    ],
    size: Annotated[str | None, Option(metavar="WxH", help="Default: the clip's.")] = None,
    frames: Annotated[int, Option(metavar="N", help="How many to make.")] = 100,
    loop: Annotated[bool, Option("--loop", help="The last frame leads into the first.")] = False,
    whole: Annotated[
        bool, Option("--whole", help="Copy from all of the clip, not only from its texture.")
    ] = False,
    start: Annotated[int, Option(metavar="N", help="Skip so many of the clip's frames.")] = 0,
    scale: options.Scale = None,
    rate: Annotated[
        float | None,
        options.factor_option("--rate", "Frames a second. Default: the clip's."),
    ] = None,
    preset: options.Preset = "fast",
    seed: options.Seed = 0,
) -> None:
    """Make more of a moving texture, at any size and length."""
    from texjax.representation.structure import as_frames

    check_seed(seed)
    check_choice("preset", preset, PRESETS)
    if frames < 1:
        raise InputError(f"--frames {frames} is too few. Give 1 or more.")
    scale = 1 if scale is None else scale
    height, width = clips.read_clip(clip, count=1, start=start, scale=scale).frames.shape[1:3]
    shape = parse_size(size) or (height + height % 2, width + width % 2)
    checked_shape(shape, METHODS["patch"].largest_result[preset] // 2, "a clip")
    files.Inputs(clip).check_spared(output)
    clips.check_clip_output(output, shape)
    count = max(min(_FRAMES_READ, _PIXELS_READ // (height * width)), 3)
    source = clips.read_clip(clip, count=count, start=start, scale=scale)
    speed = clips.checked_rate(source.rate if rate is None else rate)
    if len(as_frames(source, clip, 32)) < 3:
        raise InputError(f"{clip} needs three frames to move. For a picture, use texjax synth.")
    if len(source.frames) == count:
        terminal.say(f"note: using only {count} frames of {clip}; --start chooses which.")

    import jax

    with terminal.working("video") as report:
        key = jax.random.key(seed)
        made = texjax.animate(key, source, shape, frames, loop=loop, preset=preset, whole=whole)

        def counted() -> Iterator[np.ndarray]:
            for number, frame in enumerate(made):
                yield frame
                report(number + 1, frames)

        clips.write_clip(output, counted(), rate=speed)
    print(output)


def compress(
    source: Annotated[str, Argument(metavar="IMAGE|CLIP", help="A folder of frames is a clip.")],
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE.texjax", help="The file to write.")
    ],
    ratio: Annotated[
        float,
        options.factor_option(
            "--ratio", "The most for the file, as a share of the raw 8-bit pixels."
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
    from texjax.representation.structure import check_ratio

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
        picture = in_srgb(inputs.whole_picture(source))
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
    with whole_file(output) as scratch:
        scratch.write_bytes(made.data)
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


def compare(
    exemplar: Annotated[str, Argument(metavar="EXEMPLAR", help="A picture, or an example's name.")],
    results: Annotated[list[str], Argument(metavar="RESULT", help="Pictures of any sizes.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of a table.")] = False,
) -> None:
    """Measure how unlike an exemplar some results are, and how much of it they copy."""
    inputs = files.Inputs()
    original = inputs.picture(exemplar)
    for name in exemplar, *results:
        in_channels_of(inputs.picture(name).pixels, original.pixels, name, 8)

    rows: list[dict[str, float]] = []
    with terminal.working("compare") as report:

        def overall(done: float, total: float) -> None:
            report(len(rows) + done / total, len(results))

        for name in results:
            first, second = in_one_space([original, inputs.picture(name)])
            rows.append(texjax.compare(first.pixels, second.pixels, progress=overall)._asdict())
    if as_json:
        named = [{"result": name} | row for name, row in zip(results, rows, strict=True)]
        print(json.dumps(named, indent=1))
        return
    table = [["result", *rows[0]]]
    table += [
        [n, *(f"{x:.3g}" for x in row.values())] for n, row in zip(results, rows, strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
