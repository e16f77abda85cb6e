"""The papers' generators and discriminators, as Flax modules on their own."""

import inspect
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.compiling import jit_for_one_call
from tests.networks.authors import reference
from texjax import InputError, networks

KEY = jax.random.key(0)
AUTHORS = {
    "cooc-generator": networks.CoocGenerator(width=4),
    "cooc-discriminator": networks.CoocDiscriminator(width=4),
    "expansion-generator": networks.ExpansionGenerator(width=4),
    "expansion-discriminator": networks.ExpansionDiscriminator(width=4),
}
EXPANSION = AUTHORS["expansion-generator"]


def zeros(*shape):
    return np.zeros(shape, np.float32)


@pytest.mark.parametrize("name", AUTHORS)
def test_a_network_equals_the_authors_with_stored_statistics_and_with_the_batchs(name):
    module, (state, theirs) = AUTHORS[name], reference(name)
    inputs = [theirs[each] for each in ("input", "condition") if each in theirs]

    @jit_for_one_call
    def both(variables):
        stored = module.apply(variables, *inputs)
        if name == "cooc-discriminator":  # which has no batch norm
            return [stored.mean((1, 2), keepdims=True)] * 2
        return stored, module.apply(variables, *inputs, train=True, mutable="batch_stats")[0]

    stored, own = both(networks.from_torch(module, state))
    np.testing.assert_allclose(stored, theirs["output"], atol=1e-4)
    np.testing.assert_allclose(own, theirs["output_batch_statistics"], atol=1e-4)


def test_a_checkpoint_may_have_a_prefix_and_lack_dropout():
    state, _ = reference("expansion-generator")

    def renamed(name):
        return "module." + re.sub(r"(?<=conv_block\.)[67]", lambda n: str(int(n[0]) - 1), name)

    found = networks.from_torch(EXPANSION, {renamed(name): x for name, x in state.items()})
    jax.tree.map(np.testing.assert_array_equal, found, networks.from_torch(EXPANSION, state))


@pytest.mark.parametrize(
    ("module", "change", "named"),
    [
        (networks.ExpansionGenerator(), {}, r"doesn't fit ExpansionGenerator\(width=64\)"),
        (networks.CoocGenerator(4), {}, "no kernel G.1.weight"),
        (networks.TextureNet(), {}, "not for TextureNet"),
        (EXPANSION, {"model.5.running_var": None}, "no tensor model.5.running_var"),
        (EXPANSION, {"model.1.bias": zeros(4)}, "no place for model.1.bias"),
        (EXPANSION, {"model.29.bias": zeros(3) + np.nan}, "model.29.bias holds NaN"),
    ],
    ids=["width", "network", "unknown", "missing", "further", "nan"],
)
def test_tensors_that_are_not_the_modules_are_refused_by_name(module, change, named):
    state = reference("expansion-generator")[0] | change
    with pytest.raises(InputError, match=named):
        networks.from_torch(module, {name: x for name, x in state.items() if x is not None})


def test_dropout_follows_the_key_and_not_the_split_of_the_batch():
    state, theirs = reference("expansion-generator")
    variables, images = networks.from_torch(EXPANSION, state), theirs["input"]

    def run(key, images, axis_name=None):
        module, rngs = EXPANSION.clone(axis_name=axis_name), {"dropout": key}
        return module.apply(variables, images, True, rngs=rngs, mutable="batch_stats")[0]

    whole = jit_for_one_call(run)
    split = jit_for_one_call(jax.vmap(partial(run, KEY, axis_name="i"), axis_name="i"))
    np.testing.assert_allclose(split(images[:, None])[:, 0], whole(KEY, images), atol=1e-3)
    assert abs(whole(KEY, images) - whole(jax.random.key(1), images)).mean() > 0.05


@pytest.mark.parametrize("padding", ["zeros", "edge"])
def test_only_with_edge_padding_does_a_flat_picture_stay_flat_in_the_encoder(padding):
    variables = networks.from_torch(EXPANSION, reference("expansion-generator")[0])
    apply = partial(EXPANSION.clone(padding=padding).apply, capture_intermediates=True)

    @jit_for_one_call
    def third_layer(images):
        return apply(variables, images)[1]["intermediates"]["Conv_2"]["__call__"][0]

    spread = np.ptp(third_layer(zeros(1, 16, 16, 3) + 0.5), axis=(1, 2)).max()
    assert (spread < 1e-5) == (padding == "edge")


IMAGES, GUIDE = zeros(2, 64, 96, 3), zeros(2, 64, 96, 1)
CALLS = {
    "CoocGenerator": ([zeros(2, 2, 3, 8)], (2, 64, 96, 3)),
    "CoocDiscriminator": ([IMAGES, zeros(2, 8, 12, 4)], (2, 2, 3, 1)),
    "ExpansionGenerator": ([IMAGES], (2, 128, 192, 3)),
    "ExpansionDiscriminator": ([IMAGES], (2, 2, 4, 1)),
    "TextureNet": ([[zeros(2, 16 << n, 24 << n, 3) for n in range(3)]], (2, 64, 96, 3)),
    "SpadeGenerator": ([zeros(2, 2, 3, 5), GUIDE], (2, 64, 96, 3)),
    "SpadeDiscriminator": ([IMAGES, GUIDE], (2, 11, 15, 2)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_network_computes_in_its_dtype_and_keeps_float32_variables(name, all_kernels):
    module, (inputs, shape) = getattr(networks, name)(width=1, dtype=jnp.bfloat16), CALLS[name]
    trains = "train" in inspect.signature(module.__call__).parameters
    init = partial(module.init_with_output, **({"train": True} if trains else {}))
    traced = jax.jit(init).trace(KEY, *inputs)
    output, variables = traced.out_info
    assert (output.shape, output.dtype) == (shape, jnp.bfloat16)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(variables)} == {"float32"}
    assert ("batch_stats" in variables) == trains
    assert set(re.findall(r":(\w+)\[[\d,]*\] = conv_general", str(traced.jaxpr))) == {"bf16"}


@pytest.mark.parametrize(
    ("module", "inputs", "named"),
    [
        (EXPANSION, [IMAGES[0]], r"\(batch, height, width, channels\), not \(64, 96, 3\)"),
        (EXPANSION, [IMAGES.transpose(0, 3, 1, 2)], "channels first"),
        (EXPANSION, [np.uint8(IMAGES)], "floats, not uint8"),
        (networks.ExpansionGenerator(width=0), [IMAGES], "width must be"),
        (networks.ExpansionGenerator(dtype=jnp.int32), [IMAGES], "dtype must be"),
        (networks.ExpansionDiscriminator(1), [IMAGES[:, :47]], "48 pixels a side"),
        (networks.CoocDiscriminator(1), [IMAGES, GUIDE], r"condition must have shape \(2, 8, 12,"),
        (networks.SpadeGenerator(1), [zeros(2, 2, 2, 5), GUIDE], r"guide .* \(2, 64, 64,"),
        (networks.TextureNet(1), [[]], "a list of batches"),
        (networks.TextureNet(1), [[IMAGES, IMAGES]], r"noise\[1\] .* \(2, 128, 192,"),
    ],
)
def test_a_wrong_input_or_setting_is_refused(module, inputs, named):
    with pytest.raises(InputError, match=named):
        jax.eval_shape(lambda: module.init(KEY, *inputs))
