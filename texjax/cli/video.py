"""`texjax video`."""

from collections.abc import Iterator
from typing import Annotated, Any

from typer import Argument, Option

import texjax
from texjax.cli import device, options, terminal
from texjax.cli.job import Inputs
from texjax.errors import InputError, check_choice
from texjax.inputs.numbers import check_seed
from texjax.inputs.sizes import parse_size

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
        float | None, Option(metavar="F", help="Frames a second. Default: the clip's.")
    ] = None,
    preset: options.Preset = "fast",
    seed: options.Seed = 0,
) -> None:
    """Make more of a moving texture, at any size and length."""
    from texjax.inputs.limits import LIMITS, PRESETS
    from texjax.inputs.sizes import checked_shape
    from texjax.io import clips
    from texjax.representation.sources import as_frames

    check_seed(seed)
    check_choice("preset", preset, PRESETS)
    if frames < 1:
        raise InputError(f"--frames {frames} is too few. Give 1 or more.")
    reading: dict[str, Any] = {"start": start, "scale": 1 if scale is None else scale}
    height, width = clips.read_clip(clip, count=1, **reading).frames.shape[1:3]
    shape = parse_size(size) or (height + height % 2, width + width % 2)
    checked_shape(shape, LIMITS["patch"].largest_result[preset] // 2, "a clip")
    inputs = Inputs(None)
    inputs.files.append(clip)
    inputs.check_spared(output)
    clips.check_clip_output(output, shape)
    count = max(min(_MOST_READ, _PIXELS_READ // (height * width)), 3)
    source = clips.read_clip(clip, count=count, **reading)
    speed = clips.checked_rate(source.rate if rate is None else rate)
    if len(as_frames(source, clip, 32)) < 3:
        raise InputError(f"{clip} needs three frames to move. For a picture, use texjax synth.")
    if len(source.frames) == count:
        terminal.say(f"note: using only {count} frames of {clip}; --start chooses which.")

    import jax

    with device.working("video") as report:
        choices: dict[str, Any] = {"loop": loop, "preset": preset, "whole": whole}
        made = texjax.animate(jax.random.key(seed), source, shape, frames, **choices)

        def counted() -> Iterator[Any]:
            for number, frame in enumerate(made):
                yield frame
                report(number + 1, frames)

        clips.write_clip(output, counted(), rate=speed)
    print(output)
