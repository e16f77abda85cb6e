"""`texjax train`: a generator for one texture, in a folder that can be resumed."""

from typing import Annotated

from typer import Argument, Option

from texjax.cli import files, options, terminal
from texjax.errors import InputError
from texjax.inputs.numbers import check_seed
from texjax.io.runs import check_local


def train(
    model: Annotated[
        str,
        Argument(
            metavar="cooc|expand|texturenet|spade",
            help="cooc follows local colour statistics, expand keeps the overall form, texturenet "
            "needs nothing but noise, and spade follows a map.",
        ),
    ],
    exemplar: options.Exemplar,
    output: Annotated[
        str, Option("-o", "--output", metavar="RUN", help="A folder. A run that is there goes on.")
    ],
    preset: Annotated[
        str,
        Option(
            metavar="fast|small|paper",
            help="fast is texjax's own design, which trains in minutes and is no paper's method. "
            "small is the paper's method at a size that a CPU trains in a quarter of an hour. "
            "paper has the published networks, and needs a GPU or days.",
        ),
    ] = "fast",
    seed: options.Seed = 0,
    steps: Annotated[
        int | None, Option(metavar="N", help="The step to stop at. Default: the preset's.")
    ] = None,
    checkpoint_every: Annotated[int, Option(metavar="N", help="Steps between saves.")] = 1000,
    devices: Annotated[
        int | None, Option(metavar="N", help="Split each batch between N devices. Default: 1.")
    ] = None,
    scale: options.Scale = None,
    progression: Annotated[
        str | None,
        Option(metavar="SOURCE|auto", help="spade follows a progression. This is the exemplar's."),
    ] = None,
    orientation: Annotated[
        bool, Option("--orientation", help="spade follows an orientation field instead.")
    ] = False,
    colours: Annotated[
        int | None, Option(metavar="N", help="The size of cooc's palette, 2 to 8. Default: 4.")
    ] = None,
    backbone: options.Network = None,
    weights: options.Weights = None,
    coordinator: options.Coordinator = None,
    processes: options.Processes = None,
    process: options.Process = None,
) -> None:
    """Train a generator, which then makes any amount of a texture at once."""
    check_seed(seed)
    check_local(output)
    if (progression or orientation) and model != "spade":
        raise InputError("--progression and --orientation are for spade. Leave them out.")
    if progression and orientation:
        raise InputError("spade follows --progression or --orientation. Choose one.")
    options.check_cluster(coordinator, processes, process)
    inputs = files.Inputs()
    picture = inputs.whole_picture(exemplar)
    source = None if progression in (None, "auto") else inputs.image(str(progression))

    import jax

    from texjax.runtime.cluster import join_cluster, leaving
    from texjax.training import loop
    from texjax.training.model import make_model

    guide = "orientation" if orientation else None
    chosen = make_model(model, preset=preset, guide=guide, colours=colours)
    if coordinator is not None:
        join_cluster(coordinator, processes, process)
    if (backbone or weights) and not chosen.needs_backbone:
        raise InputError(f"{model}'s {preset} preset takes no --backbone or --weights.")
    loop.at_training_size(chosen, picture.pixels, scale, source, exemplar)
    network = files.load_backbone(backbone, weights) if chosen.needs_backbone else None
    writes = jax.process_index() == 0
    with leaving(), terminal.working(model) as report:
        loop.train(
            jax.random.key(seed),
            chosen,
            picture,
            folder=output,
            steps=steps,
            checkpoint_every=checkpoint_every,
            devices=devices,
            scale=scale,
            progression=source,
            backbone=network,
            progress=report,
        )
    if writes:
        print(output)
