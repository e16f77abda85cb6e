# The public names. `lazy_loader` makes `__all__` of these, and imports each on first use.
from . import examples as examples, networks as networks
from .errors import DivergedError as DivergedError, InputError as InputError
from .guides.orientation import estimate_orientation as estimate_orientation
from .guides.progression import estimate_progression as estimate_progression
from .inputs.materials import Material as Material
from .io.clips import (
    Clip as Clip,
    read_clip as read_clip,
    write_animation as write_animation,
    write_clip as write_clip,
)
from .io.engines import write_material as write_material
from .io.image_reading import (
    read_image as read_image,
    read_metadata as read_metadata,
    read_picture as read_picture,
)
from .io.image_writing import write_image as write_image
from .io.weights import load_backbone as load_backbone, load_vgg19 as load_vgg19
from .losses.cooccurrence import (
    Palette as Palette,
    cooccurrence_loss as cooccurrence_loss,
    cooccurrence_matrix as cooccurrence_matrix,
    cooccurrence_tensor as cooccurrence_tensor,
    fit_palette as fit_palette,
)
from .losses.deep_correlation import (
    deep_correlation_loss as deep_correlation_loss,
    deep_correlation_matrix as deep_correlation_matrix,
)
from .losses.gram import gram_loss as gram_loss, gram_matrix as gram_matrix
from .losses.guided_correspondence import (
    GuideMaps as GuideMaps,
    correspondences as correspondences,
    guided_correspondence_loss as guided_correspondence_loss,
)
from .losses.nearest_patch import nearest_patch_loss as nearest_patch_loss
from .losses.pointwise import (
    content_loss as content_loss,
    diversity_loss as diversity_loss,
    smoothness_loss as smoothness_loss,
)
from .losses.sliced_wasserstein import sliced_wasserstein_loss as sliced_wasserstein_loss
from .losses.tqc import TQC as TQC, tqc as tqc, tqc_loss as tqc_loss, tqc_matrix as tqc_matrix
from .networks.backbone import Backbone as Backbone
from .neural.objective import Term as Term
from .neural.optimiser import LBFGS as LBFGS, Adam as Adam, Level as Level
from .neural.texture_loss import Statistic as Statistic, TextureLoss as TextureLoss
from .plots import (
    plot_cooccurrence as plot_cooccurrence,
    plot_field as plot_field,
    plot_results as plot_results,
    plot_snapshots as plot_snapshots,
)
from .representation.codec import (
    Compressed as Compressed,
    compress as compress,
    decompress as decompress,
)
from .representation.comparison import Comparison as Comparison, compare as compare
from .representation.scores import copy_map as copy_map, diversity as diversity, sifid as sifid
from .representation.summary import Summary as Summary, regrow as regrow, summarise as summarise
from .representation.video import animate as animate
from .retouching.borders import extend as extend, seamless as seamless
from .retouching.inpainting import inpaint as inpaint
from .retouching.lighting import even_light as even_light
from .retouching.perspective import rectify as rectify
from .runtime.batches import many as many
from .synthesis.fields import Field as Field, find_field as find_field
from .synthesis.folders import process_folder as process_folder
from .synthesis.losses import texture_loss as texture_loss
from .synthesis.methods import Method as Method, make_method as make_method
from .synthesis.optimising import edit as edit, optimise as optimise, transfer as transfer
from .synthesis.surfaces import estimate_maps as estimate_maps
from .synthesis.textures import (
    batch_size as batch_size,
    make_material as make_material,
    synthesize as synthesize,
)
from .training.conditions import (
    add_perlin as add_perlin,
    edit_bin as edit_bin,
    lay_out as lay_out,
    mix_conditions as mix_conditions,
    mix_noise as mix_noise,
    morph as morph,
    random_crop as random_crop,
    recolour as recolour,
    shuffle_tiles as shuffle_tiles,
)
from .training.generator import Generator as Generator, load_generator as load_generator
from .training.loop import train as train
from .training.model import Model as Model, make_model as make_model

__version__: str
