import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from tests import torch_networks
from tests.ops.precision import in_float64
from tests.ops.unoptimised import unoptimised  # noqa: F401
from tests.torch_networks import assert_close, imagenet_input
from texjax.errors import InputError
from texjax.io.weights import load_backbone
from texjax.networks import pretrained

IMAGE = np.random.default_rng(0).random((37, 51, 3), np.float32)

run = jax.jit(
    lambda backbone, image, layers, **options: backbone(image, layers, **options),
    static_argnames=("layers", "pooling", "padding"),
)


@pytest.fixture(
    scope="module", params=["vgg19", "resnet18", pytest.param("resnet50", marks=pytest.mark.long)]
)
def pair(request, vgg19_file, published_file):
    """A backbone, and the same file run by PyTorch."""
    name = request.param
    path = vgg19_file if name == "vgg19" else published_file(name)
    network = torch_networks.vgg19 if name == "vgg19" else torch_networks.resnet
    state = load_file(path)

    def reference(image, **options):
        return network(state, imagenet_input(torch.as_tensor(image)), **options)

    return load_backbone(name, path), reference


def test_every_layer_with_average_pooling_equals_pytorchs_on_an_odd_sized_image(pair):
    backbone, reference = pair
    expected = reference(IMAGE, pooling="average")
    assert backbone.layers == tuple(expected)
    assert_close(run(backbone, IMAGE, backbone.layers, pooling="average"), expected)


def test_the_published_networks_features_and_image_gradients_equal_pytorchs(pair):
    backbone, reference = pair
    # Reading the layer before a pooling keeps that one from being fused into its convolution.
    layers = *backbone.stages, backbone.layers[-2], backbone.layers[-1]

    def energy(features):
        return sum((features[name] ** 2).mean() for name in backbone.stages), features

    image = torch.tensor(IMAGE, requires_grad=True)
    total, theirs = energy(reference(image))
    total.backward()
    slope = jax.grad(lambda x, net: energy(net(x, layers)), has_aux=True)
    gradient, ours = jax.jit(slope)(IMAGE, backbone)
    assert_close(ours, {name: theirs[name].detach() for name in layers})
    # Rounding can tip one ReLU or maximum the other way, so the whole is compared, not each pixel.
    expected = image.grad.numpy()
    assert np.linalg.norm(gradient - expected) < 1e-3 * np.linalg.norm(expected)


def test_stages_halve_in_size_from_fine_to_coarse(pair):
    backbone, _ = pair
    features = jax.eval_shape(lambda: backbone(jnp.zeros((64, 64, 3)), backbone.stages))
    sides = [features[name].shape[0] for name in backbone.stages]
    assert sides == ([64, 32, 16, 8, 4] if backbone.name == "vgg19" else [32, 16, 8, 4, 2])


def test_in_bfloat16_every_layer_is(pair):
    backbone = pair[0].replace(dtype=jnp.bfloat16)
    features = jax.eval_shape(lambda net: net(IMAGE, net.layers), backbone)
    assert {x.dtype.name for x in features.values()} == {"bfloat16"}


@pytest.mark.parametrize("pooling", ["max", "average"])
def test_in_64_bit_mode_features_and_gradients_are_computed_in_float32(vgg, resnet18, pooling, x64):
    def energy(image):
        features = vgg(image, ["pool1"], pooling=pooling) | resnet18(image, ["layer1_1"])
        return sum(x.mean() for x in features.values())

    assert in_float64(jax.value_and_grad(energy), IMAGE) == []
    assert jax.eval_shape(energy, np.float64(IMAGE)).dtype == jnp.float32


def test_a_pytorch_tensor_that_requires_grad_is_taken_as_its_values(vgg):
    assert_close(vgg(torch.tensor(IMAGE, requires_grad=True), "relu1_1"), vgg(IMAGE, "relu1_1"))


def test_reflect_padding_equals_pytorchs(vgg, vgg19_file):
    x = imagenet_input(torch.tensor(IMAGE))
    expected = torch_networks.vgg19(load_file(vgg19_file), x, padding="reflect")
    assert_close(run(vgg, IMAGE, ("pool2",), padding="reflect"), {"pool2": expected["pool2"]})


def test_with_wrap_padding_rolling_the_image_rolls_its_features(pair):
    backbone, _ = pair
    image, layer = IMAGE[:32, :32], backbone.stages[2]
    features = run(backbone, image, (layer,), padding="wrap")[layer]
    rolled = run(backbone, np.roll(image, 8, (0, 1)), (layer,), padding="wrap")
    assert_close(rolled, {layer: np.roll(features, len(features) // 4, (0, 1))})


def test_a_batch_under_vmap_equals_its_images_one_by_one(resnet18):
    images, layers = np.stack([IMAGE, 1 - IMAGE]), ("layer2_1",)
    batch = jax.jit(jax.vmap(lambda net, x: net(x, layers), (None, 0)))(resnet18, images)
    singles = [run(resnet18, image, layers)["layer2_1"] for image in images]
    assert_close(batch, {"layer2_1": np.stack(singles)})


def test_other_weights_reuse_the_compiled_function(vgg):
    traces = []

    @jax.jit
    def total(backbone):
        traces.append(backbone.name)
        return backbone(IMAGE, ["relu1_1"])["relu1_1"].sum()

    assert total(vgg) > 0
    assert total(jax.tree.map(np.ones_like, vgg)) != total(vgg)
    assert traces == ["vgg19"]


@pytest.mark.parametrize(
    ("name", "layer", "count"), [("vgg", "pool2", 4), ("resnet18", "layer2_1", 8)]
)
def test_only_the_layers_needed_run_and_through_the_shared_convolution(
    request, monkeypatch, name, layer, count
):
    backbone, calls, convolve = request.getfixturevalue(name), [], pretrained.convolve
    monkeypatch.setattr(
        pretrained, "convolve", lambda *a, **k: calls.append(1) or convolve(*a, **k)
    )
    assert list(jax.eval_shape(lambda: backbone(IMAGE, [layer]))) == [layer]
    assert len(calls) == count


def test_a_grey_image_is_treated_as_its_rgb_version(vgg):
    grey = IMAGE[..., :1].astype(np.float64)
    assert_close(vgg(grey, "relu1_1"), vgg(IMAGE[..., [0, 0, 0]], ["relu1_1"]))


@pytest.mark.parametrize(("layer", "side"), [("relu1_1", 1), ("relu5_1", 16), ("pool5", 32)])
def test_the_smallest_image_works_and_one_pixel_less_is_refused(vgg, layer, side):
    features = jax.eval_shape(lambda: vgg(IMAGE[:side], [layer], padding="reflect"))
    assert len(features[layer]) == 1
    with pytest.raises(InputError, match=f"too small for vgg19's {layer}.* {side} pixels"):
        vgg(IMAGE[: side - 1], ["conv1_1", layer])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"layers": ["relu6_1"]}, "no vgg19 layer 'relu6_1'.*relu5_1"),
        ({"pooling": "avg"}, "no pooling 'avg'.*average"),
        ({"padding": "same"}, "no padding 'same'.*wrap"),
        ({"image": IMAGE[None]}, r"\(1, 37, 51, 3\).*vmap"),
        ({"image": IMAGE[..., 0]}, r"not \(37, 51\)"),
        ({"image": IMAGE[..., [0, 1, 2, 2]]}, "alpha"),
        ({"image": IMAGE.astype(np.uint8)}, "uint8.*255"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(vgg, mistake, message):
    with pytest.raises(InputError, match=message):
        vgg(**{"image": IMAGE, "layers": ["relu1_1"]} | mistake)
