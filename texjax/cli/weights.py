"""`texjax weights`: fetching, converting and listing the backbones' weights."""

from typing import Annotated

import typer

from texjax.cli import terminal

app = typer.Typer(no_args_is_help=True, help="Fetch, convert and list the networks' weights.")

_NAMES = "vgg19|resnet18|resnet50"


@app.command("list")
def list_() -> None:
    """Show each backbone, and where it is cached."""
    from texjax.io.weights import list_weights

    for name, repository, size, cached in list_weights():
        print(f"{name:<9} {repository:<22} {size / 1e6:4.0f} MB  {cached or 'not cached'}")


@app.command()
def fetch(name: Annotated[str, typer.Argument(metavar=f"[{_NAMES}]")] = "vgg19") -> None:
    """Download a backbone from Hugging Face into the cache, for use offline."""
    from texjax.io import weights

    with terminal.progress("weights") as report:
        path = weights.fetch(name, report)
    print(path)


@app.command()
def convert(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A .safetensors, .pth or .h5 file.")],
    backbone: Annotated[str, typer.Option(metavar=_NAMES, help="What the file holds.")] = "vgg19",
    output: Annotated[
        str | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write here, and not into the cache."),
    ] = None,
) -> None:
    """Put weights of your own into the cache, so that later runs need no --weights."""
    from texjax.io import weights

    print(weights.convert(file, backbone, output))
