from tests.ops.unoptimised import unoptimised  # noqa: F401
