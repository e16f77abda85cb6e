"""`networks.VGG19` as a Flax module, and the backbones' dtype."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from tests.accelerator import ACCELERATORS, accelerator_paths
from tests.networks.random_weights import random_backbone
from tests.ops.unoptimised import unoptimised  # noqa: F401
from texjax import InputError, networks

KEY, LAYERS = jax.random.key(0), ("relu1_1", "relu2_1")
IMAGES = np.random.default_rng(0).random((2, 12, 10, 3), np.float32)


def error(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(np.float32(found) - expected) / np.linalg.norm(expected)


def test_init_gives_the_loaded_layout_as_deep_as_the_layers_need(vgg):
    network = networks.VGG19(layers=LAYERS)
    features, variables = jax.jit(network.init_with_output)(KEY, IMAGES)
    needed = {name: vgg.params[name] for name in ("input", "conv1_1", "conv1_2", "conv2_1")}
    chex.assert_trees_all_equal_shapes_and_dtypes(variables, {"params": needed})
    assert 0.3 < features["relu2_1"].std() < 3
    everything = jax.eval_shape(networks.VGG19().init, KEY, jnp.zeros((1, 32, 32, 3)))
    chex.assert_trees_all_equal_shapes_and_dtypes(everything, {"params": vgg.params})


def test_with_loaded_weights_a_batch_has_the_backbones_features(vgg):
    found = networks.VGG19(layers=list(LAYERS)).apply({"params": vgg.params}, IMAGES)
    assert tuple(found) == LAYERS
    for layer, expected in vgg(IMAGES[1], LAYERS).items():
        assert error(found[layer][1], expected) < 1e-5


def test_it_nests_in_a_linen_model_and_its_weights_learn(vgg):
    class Classifier(nn.Module):
        @nn.compact
        def __call__(self, images):
            features = networks.VGG19(layers=LAYERS, name="vgg")(images)
            return nn.Dense(1)(features["relu2_1"].mean((1, 2)))

    shapes = jax.eval_shape(Classifier().init, KEY, IMAGES)["params"]
    assert set(shapes["vgg"]) < set(vgg.params)
    dense = {"kernel": np.ones((128, 1), np.float32), "bias": np.zeros(1, np.float32)}
    params = {"Dense_0": dense, "vgg": vgg.params}
    score = jax.jit(jax.value_and_grad(lambda p: Classifier().apply({"params": p}, IMAGES)[0, 0]))
    found, gradient = score(params)
    means = vgg(IMAGES[0], LAYERS)["relu2_1"].mean((0, 1))
    assert error(found, means @ params["Dense_0"]["kernel"][:, 0]) < 1e-4
    assert gradient["vgg"]["conv1_1"]["kernel"].any()


@pytest.mark.long
def test_it_nests_in_an_nnx_model_and_its_weights_learn(vgg):
    class Energy(nnx.Module):
        def __init__(self, rngs):
            network = networks.VGG19(layers=LAYERS)
            self.vgg = nnx.bridge.ToNNX(network, rngs=rngs).lazy_init(IMAGES)

        def __call__(self, images):
            return self.vgg(images)["relu2_1"][0].mean()

    model = Energy(nnx.Rngs(0))
    nnx.update(model.vgg, {name: vgg.params[name] for name in nnx.state(model.vgg, nnx.Param)})
    found, gradient = nnx.jit(nnx.value_and_grad(lambda model: model(IMAGES)))(model)
    assert error(found, vgg(IMAGES[0], LAYERS)["relu2_1"].mean()) < 1e-4
    assert gradient["vgg"]["conv1_1"]["kernel"][...].any()


@pytest.mark.parametrize(
    ("options", "images", "message"),
    [
        ({"layers": ("relu6_1",)}, IMAGES, "no vgg19 layer 'relu6_1'.*relu5_1"),
        ({"dtype": jnp.uint8}, IMAGES, "bfloat16, not.*uint8"),
        ({"dtype": "brain"}, IMAGES, "bfloat16, not 'brain'"),
        ({"layers": LAYERS}, IMAGES.transpose(0, 3, 1, 2), "channels last"),
        ({}, IMAGES, "10x12 image is too small for vgg19's pool5"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(options, images, message):
    with pytest.raises(InputError, match=message):
        networks.VGG19(**options).init(KEY, images)


def test_the_modules_dtype_is_of_its_activations_and_not_of_its_weights():
    network = networks.VGG19(layers=("conv1_1", "relu1_2", "pool1"), dtype=jnp.bfloat16)
    features, variables = jax.eval_shape(network.init_with_output, KEY, IMAGES)
    chex.assert_type(jax.tree.leaves(features), jnp.bfloat16)
    chex.assert_type(jax.tree.leaves(variables), jnp.float32)


@pytest.mark.parametrize(
    ("name", "last", "layer"),
    [
        ("vgg19", "conv2_1", "relu2_1"),
        pytest.param("resnet18", "layer2_1_shortcut", "layer2_1", marks=pytest.mark.long),
    ],
)
def test_bfloat16_and_an_accelerators_path_give_the_same_features_and_gradients(name, last, layer):
    backbone = random_backbone(name, last)
    image = np.random.default_rng(0).random((64, 32, 3), np.float32)

    def run(backbone):
        def energy(image, backbone):
            features = backbone(image, [layer], pooling="average", padding="reflect")[layer]
            return jnp.mean(jnp.float32(features) ** 2), features

        return jax.jit(jax.grad(energy, has_aux=True))(image, backbone)

    gradient, features = run(backbone)
    found = run(backbone.replace(dtype=jnp.bfloat16))
    chex.assert_type(list(found), [jnp.float32, jnp.bfloat16])
    assert error(found[1], features) < 0.01
    assert error(found[0], gradient) < 0.2  # rounding tips a few ReLUs the other way
    for platform in ACCELERATORS:
        with accelerator_paths(platform):
            found = run(backbone)
        assert error(found[1], features) < 1e-5
        assert error(found[0], gradient) < 1e-3
