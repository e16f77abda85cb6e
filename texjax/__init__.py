"""Texture synthesis in JAX: one example in, as much more of it as you want out.

An image is float32, (height, width, channels), in 0..1. Functions take one image; batches come
from `jax.vmap`. Names are imported on first use, so `import texjax` doesn't wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from texjax.errors import DivergedError, InputError
    from texjax.io.animations import write_animation
    from texjax.io.clips import Clip, read_clip, write_clip
    from texjax.io.images import read_image, read_picture, write_image
    from texjax.io.weights import load_backbone, load_vgg19
    from texjax.losses.cooccurrence import (
        Palette,
        cooccurrence_loss,
        cooccurrence_matrix,
        cooccurrence_tensor,
        fit_palette,
    )
    from texjax.losses.deep_correlation import deep_correlation_loss, deep_correlation_matrix
    from texjax.losses.gram import gram_loss, gram_matrix
    from texjax.losses.guide_distances import GuideMaps
    from texjax.losses.guided_correspondence import guided_correspondence_loss
    from texjax.losses.nearest_patch import nearest_patch_loss
    from texjax.losses.pointwise import content_loss, diversity_loss, smoothness_loss
    from texjax.losses.sliced_wasserstein import sliced_wasserstein_loss
    from texjax.losses.tqc import TQC, tqc, tqc_loss, tqc_matrix
    from texjax.networks.backbone import Backbone
    from texjax.plots import plot_cooccurrence, plot_results
    from texjax.representation.comparison import Comparison, compare
    from texjax.representation.decoding import decompress
    from texjax.representation.encoding import Compressed, compress
    from texjax.representation.inference import summarise
    from texjax.representation.summary import Summary, regrow
    from texjax.representation.video import animate
    from texjax.synthesis.api import synthesize
    from texjax.synthesis.batches import many
    from texjax.synthesis.editing import edit
    from texjax.synthesis.guides.orientation import estimate_orientation
    from texjax.synthesis.guides.progression import estimate_progression
    from texjax.synthesis.lighting import even_light
    from texjax.synthesis.materials import Material
    from texjax.synthesis.optimiser import LBFGS, Adam, Level, optimise
    from texjax.synthesis.retouching import inpaint, seamless
    from texjax.synthesis.transfer import transfer
    from texjax.training.conditions import edit_bin, lay_out, mix_conditions, mix_noise, morph
    from texjax.training.generator import Generator, load_generator
    from texjax.training.loop import train
    from texjax.training.model import Model
    from texjax.training.models import make_model
    from texjax.training.variety import add_perlin, random_crop, recolour, shuffle_tiles

from texjax import examples

__version__ = "0.1.0"

__all__ = [
    "LBFGS",
    "TQC",
    "Adam",
    "Backbone",
    "Clip",
    "Comparison",
    "Compressed",
    "DivergedError",
    "Generator",
    "GuideMaps",
    "InputError",
    "Level",
    "Material",
    "Model",
    "Palette",
    "Summary",
    "add_perlin",
    "animate",
    "compare",
    "compress",
    "content_loss",
    "cooccurrence_loss",
    "cooccurrence_matrix",
    "cooccurrence_tensor",
    "decompress",
    "deep_correlation_loss",
    "deep_correlation_matrix",
    "diversity_loss",
    "edit",
    "edit_bin",
    "estimate_orientation",
    "estimate_progression",
    "even_light",
    "examples",
    "fit_palette",
    "gram_loss",
    "gram_matrix",
    "guided_correspondence_loss",
    "inpaint",
    "lay_out",
    "load_backbone",
    "load_generator",
    "load_vgg19",
    "make_model",
    "many",
    "mix_conditions",
    "mix_noise",
    "morph",
    "nearest_patch_loss",
    "optimise",
    "plot_cooccurrence",
    "plot_results",
    "random_crop",
    "read_clip",
    "read_image",
    "read_picture",
    "recolour",
    "regrow",
    "seamless",
    "shuffle_tiles",
    "sliced_wasserstein_loss",
    "smoothness_loss",
    "summarise",
    "synthesize",
    "tqc",
    "tqc_loss",
    "tqc_matrix",
    "train",
    "transfer",
    "write_animation",
    "write_clip",
    "write_image",
]

_MODULES = {
    "errors": ("DivergedError", "InputError"),
    "io.animations": ("write_animation",),
    "io.clips": ("Clip", "read_clip", "write_clip"),
    "io.images": ("read_image", "read_picture", "write_image"),
    "io.weights": ("load_backbone", "load_vgg19"),
    "losses.cooccurrence": (
        "Palette",
        "cooccurrence_loss",
        "cooccurrence_matrix",
        "cooccurrence_tensor",
        "fit_palette",
    ),
    "losses.deep_correlation": ("deep_correlation_loss", "deep_correlation_matrix"),
    "losses.gram": ("gram_loss", "gram_matrix"),
    "losses.guide_distances": ("GuideMaps",),
    "losses.guided_correspondence": ("guided_correspondence_loss",),
    "losses.nearest_patch": ("nearest_patch_loss",),
    "losses.pointwise": ("content_loss", "diversity_loss", "smoothness_loss"),
    "losses.sliced_wasserstein": ("sliced_wasserstein_loss",),
    "losses.tqc": ("TQC", "tqc", "tqc_loss", "tqc_matrix"),
    "networks.backbone": ("Backbone",),
    "plots": ("plot_cooccurrence", "plot_results"),
    "representation.comparison": ("Comparison", "compare"),
    "representation.decoding": ("decompress",),
    "representation.encoding": ("Compressed", "compress"),
    "representation.inference": ("summarise",),
    "representation.summary": ("Summary", "regrow"),
    "representation.video": ("animate",),
    "synthesis.api": ("synthesize",),
    "synthesis.batches": ("many",),
    "synthesis.editing": ("edit",),
    "synthesis.guides.orientation": ("estimate_orientation",),
    "synthesis.guides.progression": ("estimate_progression",),
    "synthesis.lighting": ("even_light",),
    "synthesis.materials": ("Material",),
    "synthesis.optimiser": ("LBFGS", "Adam", "Level", "optimise"),
    "synthesis.retouching": ("inpaint", "seamless"),
    "synthesis.transfer": ("transfer",),
    "training.conditions": ("edit_bin", "lay_out", "mix_conditions", "mix_noise", "morph"),
    "training.generator": ("Generator", "load_generator"),
    "training.loop": ("train",),
    "training.model": ("Model",),
    "training.models": ("make_model",),
    "training.variety": ("add_perlin", "random_crop", "recolour", "shuffle_tiles"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"texjax.{module}"), name)
    raise AttributeError(f"module 'texjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
