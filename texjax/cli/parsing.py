from texjax.inputs.numbers import parse_factor


def factor(flag: str):  # type: ignore[no-untyped-def]  # noqa: ANN201  # HANDOVER: options.factor_option
    return lambda text: parse_factor(str(text), flag)
