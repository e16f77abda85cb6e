"""`texjax video`: more of a moving texture."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from typer import Argument, Option

import texjax
from texjax.cli import files, options, terminal
from texjax.cli.parsing import factor
from texjax.errors import InputError, check_choice
from texjax.inputs.limits import LIMITS, PRESETS
from texjax.inputs.numbers import check_seed
from texjax.inputs.sizes import checked_shape, parse_size

_MOST_READ = 300  # frames
_PIXELS_READ = 1 << 27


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
        Option(metavar="F", parser=factor("--rate"), help="Frames a second. Default: the clip's."),
    ] = None,
    preset: options.Preset = "fast",
    seed: options.Seed = 0,
) -> None:
    """Make more of a moving texture, at any size and length."""
    from texjax.io import clips
    from texjax.representation.sources import as_frames

    check_seed(seed)
    check_choice("preset", preset, PRESETS)
    if frames < 1:
        raise InputError(f"--frames {frames} is too few. Give 1 or more.")
    scale = 1 if scale is None else scale
    height, width = clips.read_clip(clip, count=1, start=start, scale=scale).frames.shape[1:3]
    shape = parse_size(size) or (height + height % 2, width + width % 2)
    checked_shape(shape, LIMITS["patch"].largest_result[preset] // 2, "a clip")
    files.Inputs(clip).check_spared(output)
    clips.check_clip_output(output, shape)
    count = max(min(_MOST_READ, _PIXELS_READ // (height * width)), 3)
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
