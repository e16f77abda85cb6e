# The public names. `lazy_loader` makes `__all__` of these, and imports each on first use.
from .cooc import CoocDiscriminator as CoocDiscriminator, CoocGenerator as CoocGenerator
from .expand import (
    ExpansionDiscriminator as ExpansionDiscriminator,
    ExpansionGenerator as ExpansionGenerator,
)
from .spade import SpadeDiscriminator as SpadeDiscriminator, SpadeGenerator as SpadeGenerator
from .state_dicts import from_torch as from_torch
from .texturenet import TextureNet as TextureNet
from .vgg import VGG19 as VGG19
