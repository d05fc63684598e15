"""The ctypes mirrors in binding.py against the C headers, as the C compiler lays them out."""

import ctypes
import re
import shutil
import subprocess
from collections import defaultdict
from enum import IntEnum
from pathlib import Path
from typing import get_args

import pytest

from xgpt.core.device import PAGE_TOKENS
from xgpt.core.formats import LINE, DType
from xgpt.core.model import Activation
from xgpt.stages.backends.cpu import binding

SOURCES = Path(binding.__file__).parent
# Every upper-case integer of binding.py mirrors the macro of the same name.
CONSTANTS = {name: value for name, value in vars(binding).items() if name.isupper() and isinstance(value, int)}
CONSTANTS["PAGE_TOKENS"] = PAGE_TOKENS
CONSTANTS["LINE"] = LINE

# Each line that the program prints is a section, a name and some values.
PROGRAM = r"""
#include <stddef.h>
#include <stdio.h>
#include "kernels.h"

#define SAME_CLASS(a, b) (__builtin_classify_type(a) == __builtin_classify_type(b))
#define KIND(x) \
    (SAME_CLASS(x, (void *)0) ? "pointer" : SAME_CLASS(x, 0) ? "integer" : SAME_CLASS(x, 0.0) ? "float" : "?")
#define FIELD(type, name) \
    printf(#type " " #name " %zu %zu %s\n", offsetof(type, name), sizeof((type){0}.name), KIND((type){0}.name));
#define VALUE(section, name, value) printf(#section " " #name " %ld\n", (long)(value));

int main(void) { STATEMENTS }
"""


def declared_types():
    """Returns the field names of each struct in binding.h, and the member names of each enum."""
    header = re.sub(r"/\*.*?\*/|//[^\n]*", "", (SOURCES / "binding.h").read_text(), flags=re.DOTALL)
    structs = {
        name: re.findall(r"(\w+)\s*[,;]", body)
        for body, name in re.findall(r"typedef struct {(.*?)} (\w+);", header, re.S)
    }
    enums = {
        name: re.findall(r"(?:^|,)\s*(\w+)", body) for name, body in re.findall(r"enum (\w+) {(.*?)};", header, re.S)
    }
    # An array, a bit field or a function pointer would be missed by the patterns above.
    assert not re.search(r"[\[(:]", header), "binding.h has a declaration that this test cannot read"
    assert len(re.findall(r"\b(?:struct|union|enum)\b", header)) == len(structs) + len(enums)
    return structs, enums


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """Maps each struct and enum of binding.h, "sizes" and "constants" to the rows that the C program prints for it."""
    compiler = shutil.which("cc")
    if not compiler:
        pytest.skip("there is no C compiler (cc) to lay out the structs")
    structs, enums = declared_types()
    statements = [f"FIELD({struct}, {field})" for struct, fields in structs.items() for field in fields]
    statements += [f"VALUE(sizes, {struct}, sizeof({struct}))" for struct in structs]
    statements += [f"VALUE({enum}, {member}, {member})" for enum, members in enums.items() for member in members]
    statements += [f"VALUE(constants, {name}, {name})" for name in CONSTANTS]
    program = tmp_path_factory.mktemp("binding") / "layout"
    source = PROGRAM.replace("STATEMENTS", "\n".join(statements))
    subprocess.run(
        [compiler, "-std=gnu11", "-I", SOURCES, "-xc", "-", "-o", program], input=source, text=True, check=True
    )
    sections = defaultdict(list)
    for line in subprocess.check_output([program], text=True).splitlines():
        section, *words = line.split()
        sections[section].append(tuple(int(word) if word.lstrip("-").isdigit() else word for word in words))
    return dict(sections)


def mirrors(base):
    """Returns binding.py's subclasses of `base`, by their names in C."""
    classes = [value for value in vars(binding).values() if isinstance(value, type) and issubclass(value, base)]
    return {mirror.__name__.removesuffix("Struct"): mirror for mirror in classes if mirror is not base}


def kind_of(field_type):
    if field_type is ctypes.c_void_p:
        return "pointer"
    return {int: "integer", float: "float"}[type(field_type().value)]


def test_both_sides_declare_the_same_structs_and_enums():
    structs, enums = declared_types()
    assert set(mirrors(ctypes.Structure)) == set(structs)
    assert set(mirrors(IntEnum)) == set(enums)


@pytest.mark.parametrize("name", mirrors(ctypes.Structure))
def test_a_struct_has_the_same_fields_in_the_same_places(compiled, name):
    mirror = mirrors(ctypes.Structure)[name]
    fields = [
        (field, getattr(mirror, field).offset, getattr(mirror, field).size, kind_of(field_type))
        for field, field_type in mirror._fields_
    ]
    assert fields == compiled[name]
    assert ctypes.sizeof(mirror) == dict(compiled["sizes"])[name]


@pytest.mark.parametrize("name", mirrors(IntEnum))
def test_an_enum_has_the_same_members_and_values(compiled, name):
    assert list(mirrors(IntEnum)[name].__members__.items()) == compiled[name]


def test_the_constants_have_the_same_values(compiled):
    assert dict(compiled["constants"]) == CONSTANTS


def test_every_dtype_and_activation_has_a_code():
    assert {dtype.upper() for dtype in get_args(DType)} <= set(binding.StorageType.__members__)
    assert {activation.upper() for activation in get_args(Activation)} <= set(binding.ActivationCode.__members__)
