"""Quantizes a GGUF file with llama.cpp's own quantizer. The arguments are source, target and a type like Q4_K_M."""

import ctypes
import sys

import llama_cpp as llama

if __name__ == "__main__":
    source, target, type_name = sys.argv[1:]
    options = llama.llama_model_quantize_default_params()
    options.ftype = getattr(llama, f"LLAMA_FTYPE_MOSTLY_{type_name}")
    sys.exit(llama.llama_model_quantize(source.encode(), target.encode(), ctypes.byref(options)))
