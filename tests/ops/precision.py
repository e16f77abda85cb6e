"""Finding work in float64, which JAX's 64-bit mode lets in by any array with no stated dtype."""

import jax
from jax.extend import source_info_util


def in_float64(function, *arrays):
    """List the results, and the arrays on the way to them, that are float64, without compiling."""

    def within(jaxpr):
        for equation in jaxpr.eqns:
            if any(x.aval.dtype == "float64" and x.aval.shape for x in equation.outvars):
                yield source_info_util.summarize(equation.source_info)
            for inner in jax.tree.leaves(equation.params):
                if hasattr(inner, "eqns"):
                    yield from within(inner)

    traced = jax.make_jaxpr(function)(*arrays)
    return [*within(traced.jaxpr), *(x for x in traced.out_avals if x.dtype == "float64")]
