"""Says in which format each of GGUF's tensor types is held."""

from xgpt.core.formats import MXFP4, WeightFormat, rounded_format

# These types keep their own codes and scales. In each, a group is one of the file's blocks.
NATIVE_FORMATS = {
    format.name: format
    for format in (
        WeightFormat(name="Q4_0", bits=4, group=32),
        WeightFormat(name="Q4_1", bits=4, group=32, offset="min"),
        WeightFormat(name="Q5_0", bits=5, group=32),
        WeightFormat(name="Q5_1", bits=5, group=32, offset="min"),
        WeightFormat(name="Q8_0", bits=8, group=32),
        WeightFormat(name="Q4_K", bits=4, group=256, subgroup=32, offset="min"),
        WeightFormat(name="Q5_K", bits=5, group=256, subgroup=32, offset="min"),
        WeightFormat(name="Q6_K", bits=6, group=256, subgroup=16),
        WeightFormat(name="IQ4_NL", bits=4, group=32, codes="iq4"),
        WeightFormat(name="IQ4_XS", bits=4, group=256, subgroup=32, codes="iq4"),
        MXFP4,
    )
}

_FLOAT_TYPES = ("F32", "F16", "BF16")


def format_of_type(type_name: str) -> WeightFormat | None:
    """Returns None for a float type. A quantized type without kernels of its own is widened to 8 bits."""
    if type_name in _FLOAT_TYPES:
        return None
    return NATIVE_FORMATS.get(type_name) or rounded_format(8, f"{type_name} as int8")
