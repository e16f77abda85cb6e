"""Classical estimates of a surface from one photo of it: height, normals, occlusion and roughness.

Under diffuse light, what lies deep gets less of it (Langer and Zucker, 1994). So height is read
from the shading at several scales, as Glencross et al. (2008) do. Lengths are shares of the photo's
side, so its resolution doesn't matter.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.arrays import Shape, colour_of, opaque, scaled
from texjax.images.normals import normalised
from texjax.ops.pyramid import local_mean, resize

RELIEF = 1 / 60  # of the photo's side: how far a height of 1 lies above one of 0, at a depth of 1

_SIDE = 320  # pixels. All but the finest shading is measured at this size.
_BANDS = {1.0: 0.4, 2.5: 0.35, 6.0: 0.15}  # each blur, and its share of the height
_FINEST = 0.1  # the share of the photo's own pixels
_LIGHT = 20.0  # the blur past which shading is taken for the light, or for the colour
_NETWORK = -0.01  # the Euler number of joints, for a given length of outline


def estimate_height(photo: Float[Array, "h w c"]) -> Float[Array, "h w 1"]:
    """Take dark for deep, and light mortar too. Heights are in 0..1, and faint shading is flat."""
    shown = opaque(photo)[..., None]
    grey = jnp.mean(colour_of(photo), axis=-1, keepdims=True)
    grey = jnp.where(shown, grey - jnp.minimum(grey.min(), 0), jnp.mean(abs(grey), where=shown))
    grey = jnp.sqrt(grey / (jnp.mean(grey) + 1e-9) + 0.05)
    small = _reduced(grey)
    fold = jnp.where(has_light_joints(small), jnp.mean(small), np.inf)
    grey -= 2.5 * jnp.maximum(grey - fold, 0)
    small = _reduced(grey)
    broad = sum(share * local_mean(small, sigma) for sigma, share in _BANDS.items())
    height = resize(broad - local_mean(small, _LIGHT), grey.shape[:2]) + _FINEST * grey
    height /= jnp.std(height) + 0.04
    # Shadows tell of depth, and highlights mostly of paint or gloss, so tops are flatter.
    return 1 / (1 + jnp.exp(-1.5 * height - 0.8))


def has_light_joints(grey: Float[Array, "h w 1"]) -> Array:
    """Tell whether the lighter parts are thin, and form a network round the darker, as mortar does.

    Such a network has more holes than pieces, and so a negative Euler number. The lighter third of
    almost any other picture is in many pieces.
    """

    def euler_number(sigma: float) -> Array:
        detail = (local_mean(grey, sigma) - local_mean(grey, 6 * sigma))[..., 0]
        light = detail > jnp.quantile(detail[::2, ::2], 0.65)
        down, across = light[1:] & light[:-1], light[:, 1:] & light[:, :-1]
        links = down.sum() + across.sum()
        outline = jnp.float32(4 * light.sum() - 2 * links) + 1
        return (light.sum() - links + (down[:, 1:] & down[:, :-1]).sum()) / outline**2 * light.size

    skewed = jnp.mean((grey - grey.mean()) ** 3) > 0.2 * jnp.std(grey) ** 3
    return skewed & (jnp.stack([euler_number(sigma) for sigma in (1.0, 2.0, 3.5)]).min() < _NETWORK)


def height_of_normals(normals: Float[Array, "h w 3"]) -> Float[Array, "h w 1"]:
    """Integrate OpenGL's normals by least squares (Frankot and Chellappa, 1988), into 0..1."""
    x, y, z = jnp.unstack(2 * normals - 1, axis=-1)
    down, across = (2j * np.pi * np.fft.fftfreq(side).astype(np.float32) for side in x.shape)
    slopes = jnp.fft.fft2(jnp.stack([y, -x]) / jnp.maximum(z, 0.2)[None])
    # The broadest waves are damped, as a slight lean in the normals would add up to a hill.
    squares = abs(down[:, None]) ** 2 + abs(across[None]) ** 2 + 200 / x.size
    height = jnp.fft.ifft2(-(down[:, None] * slopes[0] + across[None] * slopes[1]) / squares).real
    return ((height - height.min()) / (jnp.ptp(height) + 1e-3))[..., None]


def normals_of_height(
    height: Float[Array, "h w 1"], relief: Float[Array, ""], *, wraps: tuple[bool, bool]
) -> Float[Array, "h w 3"]:
    """Give OpenGL's unit normals of a height, in which 1 is `relief` pixels."""

    def slope(axis: int) -> Array:
        rim = [(int(axis == each),) * 2 for each in range(3)]
        padded = jnp.pad(height, rim, "wrap" if wraps[axis] else "edge").swapaxes(0, axis)
        return relief * (padded[2:] - padded[:-2]).swapaxes(0, axis) / 2

    return normalised(jnp.concatenate([-slope(1), slope(0), jnp.ones_like(height)], -1) / 2 + 0.5)


def estimate_finish(
    photo: Float[Array, "h w c"],
    height: Float[Array, "h w 1"],
    depth: Float[Array, ""],
    roughness: Float[Array, ""],
) -> Float[Array, "h w 2"]:
    """Estimate the roughness, which varies about a given mean, and the ambient occlusion.

    A place is occluded as far as it lies below its surroundings. It is rougher there, where dust
    settles, and where the photo has more grain.
    """
    small, shape = _reduced(height), height.shape[:2]
    around = resize((local_mean(small, 3.0) + local_mean(small, 9.0)) / 2, shape)
    hollow = jnp.maximum(around - height, 0)
    grey = _reduced(jnp.mean(colour_of(photo), axis=-1, keepdims=True))
    grain = local_mean(abs(grey - local_mean(grey, 1.0)), 2.0)
    faint = 0.002 * jnp.mean(abs(grey)) + 1e-9  # so that rounding is not taken for grain
    rough = 0.3 * resize(jnp.log(grain / (grain.mean() + faint) + 0.3), shape) + 2 * hollow
    rough = roughness + 1.2 * roughness * (1 - roughness) * jnp.tanh(rough - rough.mean())
    return jnp.concatenate([rough.clip(0, 1), jnp.exp(-2.5 * depth * hollow)], axis=-1)


def _reduced(picture: Float[Array, "h w 1"]) -> Float[Array, "n m 1"]:
    shape: Shape = scaled(picture.shape, _SIDE / math.sqrt(picture.size))
    return resize(picture, shape)
